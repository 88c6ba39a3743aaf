/*-------------------------------------------------------------------------
 *
 * tunnel.c
 *	  Carries backends' connections to a proxy that cannot listen in the
 *	  engine's data directory.
 *
 * The proxy logs in as a superuser and calls slrq.tunnel().  That backend then
 * listens on the proxy's socket, and multiplexes each connection that it
 * accepts, a stream, over its own client connection.  So the streams have the
 * authentication and the encryption of that connection.
 *
 * A frame is a CopyData message with a kind byte, a 32-bit stream number and a
 * payload.  In each direction a stream may have WINDOW bytes that have not been
 * acknowledged, so a stream whose reader is slow never holds up another.  The
 * proxy's package transport has the same constants.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include <poll.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

/*
 * These would make libpq.h need the headers of OpenSSL and Kerberos.  They
 * change only the last fields of Port, and this file uses only the first.
 */
#undef USE_OPENSSL
#undef ENABLE_GSS

#include "executor/spi.h"
#include "fmgr.h"
#include "libpq/libpq.h"
#include "libpq/pqformat.h"
#include "miscadmin.h"
#include "storage/ipc.h"
#include "storage/pmsignal.h"
#include "tcop/tcopprot.h"
#include "utils/builtins.h"
#include "utils/memutils.h"

#include "transport.h"

#define FRAME_OPEN 'O' /* to the proxy; has the backend's process id */
#define FRAME_DATA 'D'
#define FRAME_ACKNOWLEDGE 'A' /* has the number of bytes that were consumed */
#define FRAME_CLOSE 'C'

#define WINDOW (1024 * 1024)
#define MAX_PAYLOAD (64 * 1024)
#define MAX_FRAME (MAX_PAYLOAD + 16)
#define BACKLOG 1024
#define POLL_INTERVAL_MS 1000

typedef struct Stream
{
	uint32 number;
	pgsocket sock;			/* PGINVALID_SOCKET once the stream is over */
	int credit;				/* bytes that may still be sent to the proxy */
	StringInfoData pending; /* bytes for the backend, from the cursor on */
	int consumed;			/* bytes delivered but not yet acknowledged */
	bool closing;			/* the proxy will send no more */
} Stream;

PG_FUNCTION_INFO_V1(slrq_tunnel);

static struct sockaddr_un address;
static ino_t socket_inode;
static pgsocket listener = PGINVALID_SOCKET;
static List *streams = NIL;
static StringInfoData outgoing;

static void
begin_frame(char kind, const Stream *stream)
{
	pq_beginmessage_reuse(&outgoing, 'd');
	pq_sendbyte(&outgoing, kind);
	pq_sendint32(&outgoing, stream->number);
}

static void
send_number(char kind, const Stream *stream, uint32 number)
{
	begin_frame(kind, stream);
	pq_sendint32(&outgoing, number);
	pq_endmessage_reuse(&outgoing);
}

static void
close_stream(Stream *stream)
{
	close(stream->sock);
	stream->sock = PGINVALID_SOCKET;
	begin_frame(FRAME_CLOSE, stream);
	pq_endmessage_reuse(&outgoing);
}

static bool
would_block(void)
{
	return errno == EAGAIN || errno == EINTR;
}

/* Reports whether the socket's path still leads to this tunnel. */
static bool
socket_is_ours(void)
{
	struct stat file;

	return lstat(address.sun_path, &file) == 0 && file.st_ino == socket_inode;
}

static void
remove_socket(int code, Datum arg)
{
	if (socket_is_ours())
		unlink(address.sun_path);
}

static void
start_listening(void)
{
	struct rlimit descriptors;
	struct stat file;

	/* Each session of the proxy may need a descriptor here. */
	if (getrlimit(RLIMIT_NOFILE, &descriptors) == 0)
	{
		descriptors.rlim_cur = descriptors.rlim_max;
		setrlimit(RLIMIT_NOFILE, &descriptors);
	}

	/* An earlier tunnel of this proxy may not have noticed that it is cut off. */
	unlink(address.sun_path);
	listener = socket(AF_UNIX, SOCK_STREAM, 0);
	if (listener == PGINVALID_SOCKET ||
		!slrq_prepare_socket(listener) ||
		bind(listener, (struct sockaddr *) &address, sizeof(address)) != 0 ||
		listen(listener, BACKLOG) != 0 ||
		lstat(address.sun_path, &file) != 0)
		ereport(FATAL,
				errcode_for_socket_access(),
				errmsg("could not listen on \"%s\": %m", address.sun_path));
	socket_inode = file.st_ino;
	on_proc_exit(remove_socket, 0);
}

/* Returns the process id of a peer that runs as the engine's user, or 0. */
static pid_t
peer_process(pgsocket sock)
{
	uid_t user;
	gid_t group;
#ifdef LOCAL_PEERPID
	pid_t pid;
	socklen_t size = sizeof(pid);

	if (getsockopt(sock, SOL_LOCAL, LOCAL_PEERPID, &pid, &size) != 0)
		return 0;
#else
	struct ucred peer;
	socklen_t size = sizeof(peer);
	pid_t pid;

	if (getsockopt(sock, SOL_SOCKET, SO_PEERCRED, &peer, &size) != 0)
		return 0;
	pid = peer.pid;
#endif
	if (getpeereid(sock, &user, &group) != 0 || user != geteuid())
		return 0;
	return pid;
}

static void
accept_stream(void)
{
	static uint32 last_number = 0;
	pgsocket sock = accept(listener, NULL, NULL);
	pid_t pid;
	Stream *stream;

	if (sock == PGINVALID_SOCKET)
	{
		/* Descriptors may have run out.  The backend waits in the backlog. */
		if (!would_block())
			pg_usleep(1000);
		return;
	}
	pid = peer_process(sock);
	if (pid == 0 || !slrq_prepare_socket(sock))
	{
		close(sock);
		return;
	}

	last_number++;
	stream = palloc0(sizeof(Stream));
	stream->number = last_number;
	stream->sock = sock;
	stream->credit = WINDOW;
	initStringInfo(&stream->pending);
	streams = lappend(streams, stream);
	send_number(FRAME_OPEN, stream, pid);
}

/* Passes on to the proxy what a backend has written. */
static void
read_from_backend(Stream *stream)
{
	static char payload[MAX_PAYLOAD];
	ssize_t size = recv(stream->sock, payload, Min(stream->credit, MAX_PAYLOAD), 0);

	if (size < 0 && would_block())
		return;
	if (size <= 0)
	{
		close_stream(stream);
		return;
	}
	stream->credit -= size;
	begin_frame(FRAME_DATA, stream);
	pq_sendbytes(&outgoing, payload, size);
	pq_endmessage_reuse(&outgoing);
}

/* Hands a backend as many of its pending bytes as it will take. */
static void
write_to_backend(Stream *stream)
{
	StringInfo pending = &stream->pending;
	ssize_t size = send(stream->sock, pending->data + pending->cursor, pending->len - pending->cursor, 0);

	if (size < 0)
	{
		if (!would_block())
			close_stream(stream);
		return;
	}
	pending->cursor += size;
	if (pending->cursor >= pending->len / 2)
	{
		pending->len -= pending->cursor;
		memmove(pending->data, pending->data + pending->cursor, pending->len);
		pending->cursor = 0;
	}

	stream->consumed += size;
	if (stream->consumed >= WINDOW / 4)
	{
		send_number(FRAME_ACKNOWLEDGE, stream, stream->consumed);
		stream->consumed = 0;
	}
}

static bool
has_pending(const Stream *stream)
{
	return stream->pending.cursor < stream->pending.len;
}

static void
refuse_frame(void)
{
	ereport(FATAL,
			errcode(ERRCODE_PROTOCOL_VIOLATION),
			errmsg("the proxy sent an invalid frame through the tunnel"));
}

static Stream *
find_stream(uint32 number)
{
	ListCell *cell;

	foreach(cell, streams)
	{
		Stream *stream = lfirst(cell);

		if (stream->number == number)
			return stream;
	}
	return NULL;
}

static void
handle_frame(StringInfo frame)
{
	int kind = pq_getmsgbyte(frame);
	Stream *stream = find_stream(pq_getmsgint(frame, 4));
	int size = frame->len - frame->cursor;
	uint32 acknowledged;

	/* A frame can cross the news that its stream is over. */
	if (stream == NULL)
		return;
	switch (kind)
	{
		case FRAME_DATA:
			if (size > WINDOW - (stream->pending.len - stream->pending.cursor))
				refuse_frame();
			appendBinaryStringInfo(&stream->pending, frame->data + frame->cursor, size);
			break;
		case FRAME_ACKNOWLEDGE:
			acknowledged = pq_getmsgint(frame, 4);
			if (acknowledged > (uint32) (WINDOW - stream->credit))
				refuse_frame();
			stream->credit += acknowledged;
			break;
		case FRAME_CLOSE:
			stream->closing = true;
			break;
		default:
			refuse_frame();
	}
}

/* Handles all frames that have arrived.  Returns false if the proxy has left. */
static bool
read_from_proxy(StringInfo frame)
{
	for (;;)
	{
		unsigned char type;
		int got;

		pq_startmsgread();
		got = pq_getbyte_if_available(&type);
		if (got == 0)
		{
			pq_endmsgread();
			return true;
		}
		if (got == EOF || type != 'd' || pq_getmessage(frame, MAX_FRAME) != 0)
			return false;
		handle_frame(frame);
	}
}

/* Delivers what the proxy has sent, and forgets the streams that are over. */
static void
serve_streams(void)
{
	ListCell *cell;

	foreach(cell, streams)
	{
		Stream *stream = lfirst(cell);

		if (stream->sock != PGINVALID_SOCKET && has_pending(stream))
			write_to_backend(stream);
		if (stream->sock != PGINVALID_SOCKET && stream->closing && !has_pending(stream))
			close_stream(stream);
		if (stream->sock == PGINVALID_SOCKET)
		{
			streams = foreach_delete_current(streams, cell);
			pfree(stream->pending.data);
			pfree(stream);
		}
	}
}

/* Waits until there is work, and reads from the backends that have written. */
static void
poll_backends(void)
{
	int count = list_length(streams);
	struct pollfd *waits = palloc0((count + 2) * sizeof(struct pollfd));

	for (int i = 0; i < count; i++)
	{
		Stream *stream = list_nth(streams, i);

		waits[i].events = (stream->credit > 0 ? POLLIN : 0) | (has_pending(stream) ? POLLOUT : 0);
		waits[i].fd = waits[i].events != 0 ? stream->sock : -1;
	}
	waits[count].fd = listener;
	waits[count].events = POLLIN;
	waits[count + 1].fd = MyProcPort->sock;
	waits[count + 1].events = POLLIN;

	if (poll(waits, count + 2, POLL_INTERVAL_MS) > 0)
	{
		for (int i = 0; i < count; i++)
		{
			Stream *stream = list_nth(streams, i);

			if ((waits[i].revents & ~POLLOUT) != 0 && stream->credit > 0)
				read_from_backend(stream);
		}
		if (waits[count].revents != 0)
			accept_stream();
	}
	pfree(waits);
}

/* Ends the tunnel if its socket has been removed.  The proxy opens another. */
static void
check_socket(void)
{
	static time_t checked = 0;
	time_t now = time(NULL);

	if (now == checked)
		return;
	checked = now;
	if (!socket_is_ours())
		ereport(FATAL,
				errcode(ERRCODE_UNDEFINED_FILE),
				errmsg("the tunnel's socket \"%s\" has been removed", address.sun_path));
}

/* slrq.tunnel(proxy_id) runs until its session ends. */
Datum
slrq_tunnel(PG_FUNCTION_ARGS)
{
	StringInfoData incoming;

	slrq_require_superuser();
	if (PG_ARGISNULL(0) || whereToSendOutput != DestRemote || castNode(CallContext, fcinfo->context)->atomic)
		ereport(ERROR,
				errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("the tunnel needs a proxy's id and a session of its own"));
	address = slrq_socket_address(text_to_cstring(PG_GETARG_TEXT_PP(0)));

	/* The call's snapshot would hold back VACUUM for as long as the proxy runs. */
	SPI_connect_ext(SPI_OPT_NONATOMIC);
	SPI_commit();

	MemoryContextSwitchTo(TopMemoryContext);
	initStringInfo(&incoming);
	initStringInfo(&outgoing);
	start_listening();

	/* CopyBothResponse, in binary and with no columns, says that it is open. */
	pq_beginmessage_reuse(&outgoing, 'W');
	pq_sendbyte(&outgoing, 1);
	pq_sendint16(&outgoing, 0);
	pq_endmessage_reuse(&outgoing);

	while (PostmasterIsAlive() && read_from_proxy(&incoming))
	{
		serve_streams();
		if (pq_flush() != 0)
			break;
		poll_backends();
		check_socket();
		CHECK_FOR_INTERRUPTS();
	}
	whereToSendOutput = DestNone;
	proc_exit(0);
}
