/*-------------------------------------------------------------------------
 *
 * protocol.h
 *	  The constants of the protocol between a backend and the proxy.
 *
 * A message is a kind byte, a 32-bit length and a body.  The proxy's package
 * channel has the same constants, and its package access documents each
 * request beside the function that serves it.
 *
 *-------------------------------------------------------------------------
 */
#ifndef SLRQ_PROTOCOL_H
#define SLRQ_PROTOCOL_H

#define SLRQ_PROTOCOL_VERSION 1

#define SLRQ_HEADER_SIZE 5
#define SLRQ_MAX_MESSAGE_SIZE (256 * 1024 * 1024)
#define SLRQ_MAX_ROW_SIZE (16 * 1024 * 1024)

typedef enum SlrqRequestKind
{
	/* These requests have a reply. */
	SLRQ_REQUEST_HELLO = 'H',
	SLRQ_REQUEST_OPEN = 'O',
	SLRQ_REQUEST_RESERVE = 'N',
	SLRQ_REQUEST_READ = 'R',
	SLRQ_REQUEST_BATCH = 'B',
	SLRQ_REQUEST_REPORT = 'W',
	SLRQ_REQUEST_EXPLAIN = 'X',
	SLRQ_REQUEST_FETCH = 'F',
	SLRQ_REQUEST_MARK = 'M',
	SLRQ_REQUEST_CHECK_KEYS = 'K',
	SLRQ_REQUEST_DEFINE = 'D',
	SLRQ_REQUEST_COMMIT = 'C',
	SLRQ_REQUEST_END = 'E',
	SLRQ_REQUEST_PLANNER = 'P',
	SLRQ_REQUEST_CATALOG = 'S',

	/* These requests have no reply. */
	SLRQ_REQUEST_INSERT = 'i',
	SLRQ_REQUEST_SUPPLY_KEYS = 'k',
	SLRQ_REQUEST_TRUNCATE = 't',
	SLRQ_REQUEST_CLOSE_READ = 'c',
	SLRQ_REQUEST_STATEMENT_END = 's',
	SLRQ_REQUEST_ROLLBACK_TO = 'r',
	SLRQ_REQUEST_FORGET = 'e',
	SLRQ_REQUEST_CANCEL = 'x'
} SlrqRequestKind;

#define SLRQ_REPLY_OK 'Y'
#define SLRQ_REPLY_ERROR 'Z'

#endif /* SLRQ_PROTOCOL_H */
