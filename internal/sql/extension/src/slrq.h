/*-------------------------------------------------------------------------
 *
 * slrq.h
 *	  The interfaces between the core files of the extension.
 *
 * The extension is a table access method that stores nothing in the engine.
 * It asks the proxy for rows and hands it row changes.  It has no keys and no
 * cryptography.  docs/extension.md gives an overview.
 *
 *-------------------------------------------------------------------------
 */
#ifndef SLRQ_H
#define SLRQ_H

#include "access/tableam.h"
#include "executor/tuptable.h"
#include "lib/stringinfo.h"
#include "nodes/execnodes.h"
#include "utils/rel.h"
#include "utils/snapshot.h"

#include "compat.h"
#include "protocol.h"

/* method.c: the two access methods */

extern bool slrq_is_encrypted(Relation rel);
extern bool slrq_is_oblivious(Relation rel);
extern bool slrq_is_encrypted_method(Oid amoid);
extern bool slrq_relid_is_encrypted(Oid relid);

/* Stores the rows that a read returns as the table's only rows. */
struct SlrqRead;
extern void slrq_rewrite_table(Relation rel, struct SlrqRead *rows);

/*
 * connection.c: requests to the proxy
 *
 * slrq_begin_request() returns the buffer to which the caller appends the
 * request's fields.  Nothing that can use the connection may run until the
 * request is finished by slrq_call() or slrq_post().
 */

extern StringInfo slrq_begin_request(SlrqRequestKind kind);

/* Waits for the reply, which is allocated in the current memory context. */
extern StringInfo slrq_call(void);

/* Queues a request that has no reply. */
extern void slrq_post(void);

/* Sends the queued requests now. */
extern void slrq_flush(void);

/*
 * message.c: the fields of a message
 *
 * Integers are written with pq_sendint32() and its relatives, and read with
 * pq_getmsgint().  A byte string follows its 32-bit length.
 */

extern void slrq_put_bytes(StringInfo message, const char *data, int length);
extern void slrq_put_string(StringInfo message, const char *string);
extern const char *slrq_get_bytes(StringInfo message, int *length);
extern char *slrq_get_string(StringInfo message);

/* value.c: the stored form of values */

typedef struct SlrqCodec SlrqCodec;

/*
 * Makes a codec in the current memory context.  The types that the proxy can
 * index are encoded in PostgreSQL's binary format, with text in UTF-8.
 */
extern SlrqCodec *slrq_make_codec(Oid type, bool legacy);

/* A value follows a varint, which is 0 for NULL and else the length plus 1. */
extern void slrq_put_value(StringInfo message, SlrqCodec *codec, Datum value, bool isnull);
extern Datum slrq_get_value(StringInfo message, SlrqCodec *codec, bool *isnull);

/* table.c: a table as the proxy knows it in this transaction */

typedef struct SlrqTable SlrqTable;

/* Describes the table to the proxy if necessary.  It may call the proxy. */
extern SlrqTable *slrq_open_table(Relation rel);

/* Begins a request whose first field is the table's handle. */
extern StringInfo slrq_begin_table_request(SlrqRequestKind kind, SlrqTable *table);

/* slot.c: virtual slots that also have the system columns */

extern const TupleTableSlotOps *slrq_slot_ops(void);

/* read.c: a stream of rows from the proxy */

typedef struct SlrqRead SlrqRead;

/* The caller needs ctid, xmin or another system column. */
#define SLRQ_READ_IDENTITY 0x01
/* The caller may step backward or rewind, so the proxy keeps the rows. */
#define SLRQ_READ_KEEP 0x02
/* The statement changes or locks the rows that it finds. */
#define SLRQ_READ_FOR_WRITE 0x04
/* The rows are stored anew, and get their TIDs in the order of the read. */
#define SLRQ_READ_FOR_REWRITE 0x08

/*
 * Prepares a read without contacting the proxy.  Call it when the executor
 * starts.  columns holds attribute numbers; the other columns read as NULL.
 * The read lives in the current memory context.
 */
extern SlrqRead *slrq_prepare_read(Relation rel, Snapshot snapshot, Bitmapset *columns, int flags);
extern Bitmapset *slrq_all_columns(Relation rel);

/*
 * Starts the read, or starts it again with other conditions.  search is the
 * encoded search for the proxy's package search, or NULL for all rows.
 */
extern void slrq_start_read(SlrqRead *read, StringInfo search);
extern bool slrq_read_next(SlrqRead *read, ScanDirection direction, TupleTableSlot *slot);

/* Goes back to the first row of the last search. */
extern void slrq_rewind_read(SlrqRead *read);

/*
 * Stops the search.  With report, returns what the proxy's function
 * search.Report has written about all of this read's searches.
 */
extern StringInfo slrq_end_read(SlrqRead *read, bool report);

/*
 * Asks how a search would run, without running it.  Returns what the proxy's
 * function search.Report has written about the plan.
 */
extern StringInfo slrq_explain_read(SlrqRead *read, StringInfo search);

/* Each of these is defined in the file of its name, and called by slrq.c. */

extern void slrq_init_transport(void);
extern void slrq_init_transaction(void);
extern void slrq_init_statement(void);
extern void slrq_init_table(void);
extern void slrq_init_planner(void);
extern void slrq_init_registry(void);
extern void slrq_init_utility(void);

/* transport.c: the way to the proxy */

/*
 * Returns a non-blocking socket that leads to the proxy of this session.
 * Raises an error if the session did not come through a proxy.
 */
extern pgsocket slrq_connect_to_proxy(void);

/* Reports whether the session came through a proxy. */
extern bool slrq_has_proxy(void);

/* confine.c: keeping rows off the engine's disk */

/* Bans temporary files, and refuses log settings that could quote a row. */
extern void slrq_confine(void);

/* registry.c: which stored table each encrypted table stands for */

typedef struct SlrqRegistration
{
	char *table_id;	  /* the stored table's id, in hexadecimal */
	char *meta;		  /* the definition that the DSP holds */
	char *definition; /* what slrq.definition() said at that time */
} SlrqRegistration;

/* Returns the newest committed registration, or NULL. */
extern SlrqRegistration *slrq_find_registration(Oid relid);

/* An encrypted table whose definition or file this transaction has changed. */
typedef struct SlrqChangedTable
{
	Oid relid;
	SlrqRegistration *was; /* NULL if the table is new */
	char *definition;	   /* NULL if dropped, or no longer encrypted */
} SlrqChangedTable;

/*
 * Lists the changed tables just before the commit.  also lists the tables that
 * count as changed even if their definition is the same.  Returns NIL while
 * the proxy itself is repairing or restoring the catalog.
 */
extern List *slrq_changed_tables(List *also);

/* Records a changed table.  table_id and meta are NULL if it is gone. */
extern void slrq_register(const SlrqChangedTable *table, const char *table_id, const char *meta);

/*
 * Reports whether this session belongs to the proxy and only repairs or
 * restores the catalog.  All encrypted tables then look empty, and no change
 * reaches the DSP.
 */
extern bool slrq_in_maintenance(void);

/* statistics.c: the planner's statistics, which never reach pg_statistic */

extern void slrq_estimate_size(Relation rel, int32 *attr_widths, BlockNumber *pages, double *tuples, double *allvisfrac);
extern uint64 slrq_stored_size(Relation rel);

#endif /* SLRQ_H */
