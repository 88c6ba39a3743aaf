/*-------------------------------------------------------------------------
 *
 * transport.c
 *	  The way from a backend to the proxy of its session.
 *
 * Each proxy has a Unix socket in the engine's data directory.  The proxy
 * listens there itself if it can, and otherwise a tunnel does (see tunnel.c).
 * Before a client gets its session, the proxy calls slrq.attach() in it, which
 * loads this library and names the socket.
 *
 * The name is no secret.  Only the engine's operating-system user can put a
 * socket in the data directory, so a client cannot lead its backend to a
 * socket of its own.  The proxy serves only the process ids of its sessions.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include <fcntl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "fmgr.h"
#include "miscadmin.h"
#include "storage/fd.h"
#include "utils/builtins.h"

#include "slrq.h"
#include "transport.h"

/*
 * Base backups leave out this folder's contents.  The path is relative to the
 * data directory, so it always fits in a socket's address.
 */
#define SOCKET_FOLDER "pg_stat_tmp"
#define FILE_PREFIX "pgslrq-"
#define PROXY_ID_LENGTH 16

/* A full backlog is tried again for ten seconds. */
#define CONNECT_ATTEMPTS 1000
#define CONNECT_DELAY_US 10000

PG_FUNCTION_INFO_V1(slrq_attach);
PG_FUNCTION_INFO_V1(slrq_knock);
PG_FUNCTION_INFO_V1(slrq_sweep);

static bool attached = false;
static struct sockaddr_un proxy_address;

/* Ends a session that outlives an upgrade, before two builds share its hooks. */
void
slrq_init_transport(void)
{
	void **loaded = find_rendezvous_variable("pgslrq library");

	if (*loaded != NULL)
		ereport(FATAL,
				errcode(ERRCODE_ADMIN_SHUTDOWN),
				errmsg("terminating connection because another version of pgslrq has started on this database"),
				errhint("Connect again. All proxies that share an engine must run the same version."));
	*loaded = &attached;
}

void
slrq_require_superuser(void)
{
	if (!superuser())
		ereport(ERROR,
				errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
				errmsg("only the proxy may call this function"));
}

struct sockaddr_un
slrq_socket_address(const char *proxy_id)
{
	struct sockaddr_un address = {.sun_family = AF_UNIX};

	if (strlen(proxy_id) != PROXY_ID_LENGTH || strspn(proxy_id, "0123456789abcdef") != PROXY_ID_LENGTH)
		ereport(ERROR,
				errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("a proxy's id must be %d hexadecimal digits", PROXY_ID_LENGTH));
	snprintf(address.sun_path, sizeof(address.sun_path), SOCKET_FOLDER "/" FILE_PREFIX "%s", proxy_id);
	return address;
}

bool
slrq_prepare_socket(pgsocket sock)
{
	return pg_set_noblock(sock) && fcntl(sock, F_SETFD, FD_CLOEXEC) == 0;
}

/* Returns a connected socket, or PGINVALID_SOCKET with errno set. */
static pgsocket
try_connect(const struct sockaddr_un *address, int type)
{
	pgsocket sock = socket(AF_UNIX, type, 0);
	int cause;

	if (sock < 0)
		return PGINVALID_SOCKET;
	if (slrq_prepare_socket(sock) && connect(sock, (const struct sockaddr *) address, sizeof(*address)) == 0)
		return sock;
	cause = errno;
	close(sock);
	errno = cause;
	return PGINVALID_SOCKET;
}

bool
slrq_has_proxy(void)
{
	return attached;
}

pgsocket
slrq_connect_to_proxy(void)
{
	if (!attached)
		ereport(ERROR,
				errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("encrypted tables can be used only through the pgslrq proxy"),
				errdetail("This session did not come through a proxy that serves this database."),
				errhint("Connect to the proxy's address."));

	for (int attempt = 1;; attempt++)
	{
		pgsocket sock = try_connect(&proxy_address, SOCK_STREAM);

		if (sock != PGINVALID_SOCKET)
			return sock;
		if ((errno != EAGAIN && errno != EINTR) || attempt == CONNECT_ATTEMPTS)
			ereport(ERROR,
					errcode(ERRCODE_CONNECTION_FAILURE),
					errmsg("could not connect to the pgslrq proxy: %m"),
					errhint("Try again. If that fails too, see the proxy's log."));
		pg_usleep(CONNECT_DELAY_US);
		CHECK_FOR_INTERRUPTS();
	}
}

/* slrq.attach(proxy_id) names the session's proxy, once and for all. */
Datum
slrq_attach(PG_FUNCTION_ARGS)
{
	if (attached)
		ereport(ERROR,
				errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("this session already has a proxy"));
	proxy_address = slrq_socket_address(text_to_cstring(PG_GETARG_TEXT_PP(0)));
	attached = true;
	PG_RETURN_VOID();
}

/*
 * slrq.knock(proxy_id) reports whether a proxy's socket can be reached.  The
 * connection lasts as long as the session, so that the proxy can check it.
 */
Datum
slrq_knock(PG_FUNCTION_ARGS)
{
	struct sockaddr_un address;

	slrq_require_superuser();
	address = slrq_socket_address(text_to_cstring(PG_GETARG_TEXT_PP(0)));
	PG_RETURN_BOOL(try_connect(&address, SOCK_STREAM) != PGINVALID_SOCKET);
}

static bool
has_prefix(const char *string, const char *prefix)
{
	return strncmp(string, prefix, strlen(prefix)) == 0;
}

/*
 * Removes the sockets that killed proxies have left.  The probe is a socket of
 * the wrong type, so a live socket gives another error and sees no connection.
 */
static void
remove_dead_sockets(void)
{
	DIR *folder = AllocateDir(SOCKET_FOLDER);

	for (struct dirent *entry = ReadDir(folder, SOCKET_FOLDER); entry != NULL; entry = ReadDir(folder, SOCKET_FOLDER))
	{
		struct sockaddr_un address = {.sun_family = AF_UNIX};
		pgsocket sock;

		if (!has_prefix(entry->d_name, FILE_PREFIX))
			continue;
		snprintf(address.sun_path, sizeof(address.sun_path), SOCKET_FOLDER "/%s", entry->d_name);
		sock = try_connect(&address, SOCK_DGRAM);
		if (sock != PGINVALID_SOCKET)
			close(sock);
		else if (errno == ECONNREFUSED)
			unlink(address.sun_path);
	}
	FreeDir(folder);
}

/*
 * Removes this database's other builds of the library.  A backend that has
 * loaded one of them keeps it.
 */
static void
remove_other_libraries(const char *library)
{
	char *prefix = psprintf(FILE_PREFIX "%u-", MyDatabaseId);
	char *feed_script = psprintf(FILE_PREFIX "feed-%u", MyDatabaseId);
	const char *keep = has_prefix(library, "./") ? library + 2 : library;
	DIR *folder = AllocateDir(".");

	for (struct dirent *entry = ReadDir(folder, "."); entry != NULL; entry = ReadDir(folder, "."))
	{
		if (has_prefix(entry->d_name, prefix) && !has_prefix(entry->d_name, keep))
			unlink(entry->d_name);
	}
	FreeDir(folder);

	/* Releases without the extension kept a shell script here. */
	unlink(feed_script);
}

/* slrq.sweep(library) removes the files that earlier proxies have left. */
Datum
slrq_sweep(PG_FUNCTION_ARGS)
{
	slrq_require_superuser();
	remove_dead_sockets();
	remove_other_libraries(text_to_cstring(PG_GETARG_TEXT_PP(0)));
	PG_RETURN_VOID();
}
