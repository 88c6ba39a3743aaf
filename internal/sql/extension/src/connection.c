/*-------------------------------------------------------------------------
 *
 * connection.c
 *	  Sends requests to the proxy, and waits for its replies.
 *
 * A request without a reply waits in a buffer until the buffer is full or a
 * request with a reply follows.  A cancel can interrupt any wait, so the
 * state of a half-sent request or a half-read reply is kept here, and the
 * connection is brought back in step before its next use.
 *
 * The proxy rolls a transaction back when its connection closes.  So once the
 * connection is lost, every further request of that transaction must fail.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include <poll.h>
#include <sys/socket.h>

#include "libpq/pqformat.h"
#include "miscadmin.h"
#include "port/pg_bswap.h"
#include "storage/pmsignal.h"
#include "storage/proc.h"
#include "utils/memutils.h"
#include "utils/timestamp.h"
#include "utils/wait_event.h"

#include "core.h"

#define FLUSH_SIZE (64 * 1024)
#define KEPT_BUFFER_SIZE (1024 * 1024)

/* A signal ends a wait at once, unless it comes just before the wait. */
#define POLL_INTERVAL_MS 100

/* How long the end of a transaction waits for the proxy to catch up. */
#define SETTLE_TIMEOUT_MS 5000

#ifndef MSG_NOSIGNAL
#define MSG_NOSIGNAL 0
#endif

static pgsocket proxy_socket = PGINVALID_SOCKET;

static StringInfoData request;		/* is being built */
static StringInfoData output;		/* its cursor is at the first unsent byte */
static StringInfoData input;		/* the reply so far */
static StringInfoData closed_reads; /* their ids */

static bool awaiting_reply;
static bool proxy_has_transaction;
static bool lost_in_transaction;

static void
init_buffers(void)
{
	MemoryContext old = MemoryContextSwitchTo(TopMemoryContext);

	initStringInfo(&request);
	initStringInfo(&output);
	initStringInfo(&input);
	initStringInfo(&closed_reads);
	enlargeStringInfo(&closed_reads, FLUSH_SIZE);
	MemoryContextSwitchTo(old);
}

/* Empties a buffer, and gives back the memory that a large row has needed. */
static void
empty_buffer(StringInfo buffer)
{
	resetStringInfo(buffer);
	if (buffer->maxlen > KEPT_BUFFER_SIZE)
	{
		buffer->data = repalloc(buffer->data, KEPT_BUFFER_SIZE);
		buffer->maxlen = KEPT_BUFFER_SIZE;
	}
}

static void
disconnect(void)
{
	if (proxy_socket != PGINVALID_SOCKET)
		closesocket(proxy_socket);
	proxy_socket = PGINVALID_SOCKET;
	lost_in_transaction = proxy_has_transaction;
	awaiting_reply = false;
	empty_buffer(&output);
	empty_buffer(&input);
	resetStringInfo(&closed_reads);
}

static void
report_lost_connection(void)
{
	ereport(ERROR,
			errcode(ERRCODE_CONNECTION_FAILURE),
			errmsg("lost the connection to the pgslrq proxy"),
			errdetail("None of this transaction's changes to encrypted tables are kept."),
			errhint("Roll back, and run the transaction again."));
}

/* Returns the size of the whole reply, as far as that is known. */
static int64
reply_size(void)
{
	uint32 length;

	if (input.len < SLRQ_HEADER_SIZE)
		return SLRQ_HEADER_SIZE;
	memcpy(&length, input.data + 1, sizeof(length));
	return SLRQ_HEADER_SIZE + (int64) pg_ntoh32(length);
}

static bool
exchange_is_complete(void)
{
	return output.len == 0 && (!awaiting_reply || input.len == reply_size());
}

static bool
would_block(void)
{
	return errno == EAGAIN || errno == EWOULDBLOCK || errno == EINTR;
}

static bool
wait_for_socket(short event)
{
	struct pollfd watched = {.fd = proxy_socket, .events = event};
	int ready;

	pgstat_report_wait_start(PG_WAIT_EXTENSION);
	ready = poll(&watched, 1, POLL_INTERVAL_MS);
	pgstat_report_wait_end();
	return ready != 0 || PostmasterIsAlive();
}

static bool
send_some(void)
{
	ssize_t sent = send(proxy_socket, output.data + output.cursor, output.len - output.cursor, MSG_NOSIGNAL);

	if (sent < 0)
		return would_block() && wait_for_socket(POLLOUT);
	output.cursor += sent;
	if (output.cursor == output.len)
		empty_buffer(&output);
	return true;
}

static bool
receive_some(void)
{
	ssize_t received;

	if (reply_size() > SLRQ_MAX_MESSAGE_SIZE || !wait_for_socket(POLLIN))
		return false;
	enlargeStringInfo(&input, Max(reply_size() - input.len, FLUSH_SIZE));
	received = recv(proxy_socket, input.data + input.len, input.maxlen - input.len - 1, 0);
	if (received <= 0)
		return received < 0 && would_block();
	input.len += received;

	/* The proxy sends nothing but the one reply. */
	return input.len <= reply_size();
}

/* Makes some progress, or waits for a moment.  Closes the connection if it has failed. */
static bool
exchange_some(void)
{
	if (output.len > 0 ? send_some() : receive_some())
		return true;
	disconnect();
	return false;
}

static void
exchange(void)
{
	while (!exchange_is_complete())
	{
		CHECK_FOR_INTERRUPTS();
		if (proxy_socket == PGINVALID_SOCKET || !exchange_some())
			report_lost_connection();
	}
}

static void
queue_message(SlrqRequestKind kind, const char *body, int length)
{
	enlargeStringInfo(&output, SLRQ_HEADER_SIZE + length);
	pq_writeint8(&output, kind);
	pq_writeint32(&output, length);
	if (length > 0)
		appendBinaryStringInfo(&output, body, length);
}

/* The request's cursor holds its kind. */
static void
queue_request(void)
{
	for (int i = 0; i < closed_reads.len; i += sizeof(uint32))
		queue_message(SLRQ_REQUEST_CLOSE_READ, closed_reads.data + i, sizeof(uint32));
	resetStringInfo(&closed_reads);
	queue_message(request.cursor, request.data, request.len);
	empty_buffer(&request);
}

/* Completes the exchange whatever signals come, and drops any reply. */
static void
settle(void)
{
	TimestampTz deadline = 0;

	while (!exchange_is_complete() && exchange_some())
	{
		if (exchange_is_complete())
			break;
		if (deadline == 0)
			deadline = TimestampTzPlusMilliseconds(GetCurrentTimestamp(), SETTLE_TIMEOUT_MS);
		else if (GetCurrentTimestamp() > deadline)
			disconnect();
	}
	awaiting_reply = false;
	empty_buffer(&input);
}

/* Stops the request whose wait an error has interrupted, if there is one. */
static void
abandon_call(void)
{
	if (!awaiting_reply)
		return;
	queue_message(SLRQ_REQUEST_CANCEL, NULL, 0);
	settle();
}

static void
start_request(SlrqRequestKind kind)
{
	resetStringInfo(&request);
	request.cursor = kind;
}

StringInfo
slrq_begin_request(SlrqRequestKind kind)
{
	if (request.data == NULL)
		init_buffers();
	abandon_call();
	if (lost_in_transaction)
		report_lost_connection();
	if (proxy_socket == PGINVALID_SOCKET)
	{
		proxy_socket = slrq_connect_to_proxy();
		start_request(SLRQ_REQUEST_HELLO);
		pq_sendint32(&request, SLRQ_PROTOCOL_VERSION);
		PG_TRY();
		{
			slrq_call();
		}
		PG_CATCH();
		{
			disconnect();
			PG_RE_THROW();
		}
		PG_END_TRY();
	}
	proxy_has_transaction = true;
	start_request(kind);
	return &request;
}

/* The proxy's package session knows this function's name, which is sent with the error, and retries the statement. */
static void
raise_conflict_of_whole_transaction(const char *message, const char *hint)
{
	ereport(ERROR,
			errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
			errmsg_internal("%s", message),
			errhint("%s", hint));
}

static void
raise_proxy_error(StringInfo reply)
{
	char *code = slrq_get_string(reply);
	char *message = slrq_get_string(reply);
	char *detail = slrq_get_string(reply);
	char *hint = slrq_get_string(reply);
	char *schema = slrq_get_string(reply);
	char *table = slrq_get_string(reply);
	char *constraint = slrq_get_string(reply);

	if (strcmp(code, "40001") == 0 && slrq_statement_is_whole_transaction())
		raise_conflict_of_whole_transaction(message, hint);
	ereport(ERROR,
			errcode(strlen(code) == 5 ? MAKE_SQLSTATE(code[0], code[1], code[2], code[3], code[4]) : ERRCODE_INTERNAL_ERROR),
			errmsg_internal("%s", message),
			*detail ? errdetail_internal("%s", detail) : 0,
			*hint ? errhint("%s", hint) : 0,
			*schema ? err_generic_string(PG_DIAG_SCHEMA_NAME, schema) : 0,
			*table ? err_generic_string(PG_DIAG_TABLE_NAME, table) : 0,
			*constraint ? err_generic_string(PG_DIAG_CONSTRAINT_NAME, constraint) : 0);
}

/* Returns the body of the reply that has arrived, or raises the error that it reports. */
static StringInfo
take_reply(void)
{
	char kind = input.data[0];
	int length = input.len - SLRQ_HEADER_SIZE;
	StringInfo reply = palloc0(sizeof(StringInfoData));

	reply->data = palloc(length + 1);
	memcpy(reply->data, input.data + SLRQ_HEADER_SIZE, length);
	reply->data[length] = '\0';
	reply->len = length;
	reply->maxlen = length + 1;
	awaiting_reply = false;
	empty_buffer(&input);
	if (kind != SLRQ_REPLY_OK)
		raise_proxy_error(reply);
	return reply;
}

StringInfo
slrq_call(void)
{
	queue_request();
	awaiting_reply = true;
	exchange();
	return take_reply();
}

void
slrq_flush(void)
{
	exchange();
}

void
slrq_post(void)
{
	queue_request();
	if (output.len >= FLUSH_SIZE)
		exchange();
}

/*
 * PostgreSQL turns statement_timeout off before it commits, because its own
 * commit is short.  Ours waits for the DSP, so the limit applies once more.
 */
void
slrq_call_commit(void)
{
	TimestampTz deadline = TimestampTzPlusMilliseconds(GetCurrentTimestamp(), StatementTimeout);
	bool cancelled = false;
	bool timed_out = false;

	/* Until the request has been sent whole, an error simply rolls back. */
	exchange();
	queue_request();
	awaiting_reply = true;
	while (!exchange_is_complete())
	{
		if (!exchange_some())
			ereport(ERROR,
					errcode(ERRCODE_TRANSACTION_RESOLUTION_UNKNOWN),
					errmsg("lost the connection to the pgslrq proxy during a commit"),
					errhint("The commit is whole or absent. Look before you run it again."));
		if (cancelled || exchange_is_complete())
			continue;
		timed_out = StatementTimeout > 0 && GetCurrentTimestamp() > deadline;
		cancelled = timed_out || QueryCancelPending || ProcDiePending;
		if (cancelled)
			queue_message(SLRQ_REQUEST_CANCEL, NULL, 0);
	}

	/* The proxy's answer takes the place of the cancel, which may have come too late. */
	QueryCancelPending = false;
	PG_TRY();
	{
		take_reply();
	}
	PG_CATCH();
	{
		if (timed_out && geterrcode() == ERRCODE_QUERY_CANCELED)
		{
			MemoryContextSwitchTo(TopTransactionContext);
			FlushErrorState();
			ereport(ERROR,
					errcode(ERRCODE_QUERY_CANCELED),
					errmsg("canceling statement due to statement timeout"));
		}
		PG_RE_THROW();
	}
	PG_END_TRY();
}

bool
slrq_proxy_has_transaction(void)
{
	return proxy_has_transaction;
}

bool
slrq_begin_quiet_request(SlrqRequestKind kind, StringInfo *message)
{
	if (!proxy_has_transaction)
		return false;
	abandon_call();
	start_request(kind);
	*message = &request;
	return proxy_socket != PGINVALID_SOCKET;
}

void
slrq_post_quietly(void)
{
	queue_request();
}

void
slrq_flush_quietly(bool await_reply)
{
	if (proxy_socket == PGINVALID_SOCKET)
		return;
	awaiting_reply = await_reply;
	settle();
}

void
slrq_connection_end_transaction(void)
{
	proxy_has_transaction = false;
	lost_in_transaction = false;
	if (closed_reads.data != NULL)
		resetStringInfo(&closed_reads);
}

/* This runs while memory is being freed, so it allocates none.  The transaction's end closes all reads. */
void
slrq_close_read_later(uint32 id)
{
	if (proxy_has_transaction && closed_reads.len + (int) sizeof(uint32) < closed_reads.maxlen)
		pq_writeint32(&closed_reads, id);
}
