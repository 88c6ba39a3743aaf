/*-------------------------------------------------------------------------
 *
 * transport.h
 *	  What transport.c and tunnel.c share.
 *
 *-------------------------------------------------------------------------
 */
#ifndef SLRQ_TRANSPORT_H
#define SLRQ_TRANSPORT_H

#include <sys/un.h>

/* Returns the address of the socket of the proxy with the given id. */
extern struct sockaddr_un slrq_socket_address(const char *proxy_id);

/* Makes a socket non-blocking, and keeps it from child processes. */
extern bool slrq_prepare_socket(pgsocket sock);

extern void slrq_require_superuser(void);

#endif /* SLRQ_TRANSPORT_H */
