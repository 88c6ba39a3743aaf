/*-------------------------------------------------------------------------
 *
 * core.h
 *	  What the files of the access method itself share.
 *
 *-------------------------------------------------------------------------
 */
#ifndef SLRQ_CORE_H
#define SLRQ_CORE_H

#include "access/amapi.h"
#include "fmgr.h"

#include "slrq.h"

/* connection.c */

/* Reports whether the proxy knows of the current transaction. */
extern bool slrq_proxy_has_transaction(void);

/* Waits for the reply to a commit.  A cancel cannot hide the outcome. */
extern void slrq_call_commit(void);

/*
 * These raise no error, so they can be used while a transaction ends.  If they
 * fail, the connection is closed, which makes the proxy roll back.
 */
extern bool slrq_begin_quiet_request(SlrqRequestKind kind, StringInfo *request);
extern void slrq_post_quietly(void);
extern void slrq_flush_quietly(bool await_reply);
extern void slrq_connection_end_transaction(void);

/* Has the proxy close a read, along with the next request. */
extern void slrq_close_read_later(uint32 id);

/* message.c */

extern void slrq_put_snapshot(StringInfo message, Snapshot snapshot, uint32 epoch);
extern void slrq_put_tid(StringInfo message, ItemPointer tid);
extern void slrq_get_tid(StringInfo message, ItemPointer tid);
extern void slrq_set_tid(ItemPointer tid, uint64 number);
extern bool slrq_tid_is_possible(ItemPointer tid);

/* Returns the length of the next value, or -1 for NULL, and stays before its bytes. */
extern int slrq_get_value_length(StringInfo message);
extern void slrq_skip_value(StringInfo message);

/* value.c */

/* Reports whether a codec depends on the fields of a composite type. */
extern bool slrq_codec_has_row_type(SlrqCodec *codec);

/* table.c */

/*
 * An index's expressions are code that the table's owner has chosen.  They run
 * as that owner whenever another role's command merely happens to reach them.
 */
typedef struct SlrqSavedUser
{
	Oid id;
	int context;
	int settings_level;
} SlrqSavedUser;

extern SlrqSavedUser slrq_become_owner(Relation rel);
extern void slrq_restore_user(SlrqSavedUser saved);

/* These are the values of the proxy's layout.PartForm. */
typedef enum SlrqPartForm
{
	SLRQ_PART_OMITTED,
	SLRQ_PART_AS_VALUE,
	SLRQ_PART_AS_HASH
} SlrqPartForm;

/* One key column or expression of an index. */
typedef struct SlrqPart
{
	SlrqPartForm form;
	Oid type;
	Oid collation;
	Oid hash_function; /* agrees with the part's equality, if valid */
	FmgrInfo hasher;
	SlrqCodec *codec;
} SlrqPart;

typedef struct SlrqIndex
{
	Oid oid;
	bool checked_by_proxy; /* at the end of each statement */
	bool has_engine_key;   /* the proxy needs its parts for each row */
	int nparts;
	SlrqPart *parts;
	IndexInfo *info;
	ExprState *predicate; /* NULL until it is needed */
} SlrqIndex;

/* A table's columns and indexes.  DDL gives the table a new shape. */
typedef struct SlrqShape
{
	int natts;
	bool *legacy;
	Oid *types;
	SlrqCodec **codecs; /* NULL for a dropped column */
	bool has_row_types;
	int nindexes;
	SlrqIndex *indexes;
	bool has_engine_keys;
	bool has_checked_keys;
	EState *estate; /* evaluates the indexes' expressions */
} SlrqShape;

/* What a row has besides its values. */
typedef struct SlrqIdentity
{
	ItemPointerData tid;
	TransactionId xmin;
	TransactionId xmax;
	CommandId cmin;
	TransactionId wait_for; /* is inserting or removing the row */
} SlrqIdentity;

struct SlrqTable
{
	uint32 handle;
	Oid relid;
	bool is_new; /* this transaction has made the file */
	bool frozen; /* a rewrite has kept what the table holds */

	SlrqShape *shape;
	bool shape_is_valid;
	bool indexes_are_taken_over;

	/* The TIDs that the proxy has reserved for new rows. */
	uint64 next_number;
	uint64 end_number;
	uint32 last_reservation;

	bool has_removals;
	bool has_unchecked; /* some rows' unique keys await their check */
	CommandId last_unchecked;

	/* The last whole row that was read, which an UPDATE usually asks for next. */
	SlrqShape *recent_shape;
	SlrqIdentity recent_identity;
	StringInfoData recent_values;
};

/* Returns the tables that this transaction has opened. */
extern List *slrq_open_tables(void);

/* Notes a new file, or that a file's rows have moved to another file. */
extern void slrq_note_new_file(Relation rel, Oid file);
extern void slrq_note_moved_file(Relation rel, Oid file);

extern void slrq_note_built_index(Relation rel, Relation index);
extern void slrq_invalidate_shape(Relation rel);

/* Returns the tables that need a new definition even if DDL has left it the same. */
extern List *slrq_rebuilt_tables(void);
extern bool slrq_transaction_has_tables(void);
extern void slrq_forget_tables(void);

/* describe.c */

/* Sends a table's description to the proxy, and returns the table's shape. */
extern SlrqShape *slrq_describe_table(Relation rel, SlrqTable *table, List *built, List *rebuilt);

/* Appends the value that a column has in rows that were stored before it was added. */
extern void slrq_put_missing_value(StringInfo message, TupleDesc desc, AttrNumber attnum);

/* slot.c */

extern void slrq_set_identity(TupleTableSlot *slot, Relation rel, const SlrqIdentity *identity);

/* read.c */

/* These are the kinds of read in the proxy's package access. */
typedef enum SlrqReadKind
{
	SLRQ_READ_ROWS,
	SLRQ_READ_CONFLICTS,
	SLRQ_READ_DUPLICATES
} SlrqReadKind;

extern void slrq_start_read_of_kind(SlrqRead *read, SlrqReadKind kind, StringInfo fields);

/* Makes a read return all columns of a row type that may be older than the catalog's. */
extern void slrq_set_read_row_type(SlrqRead *read, TupleDesc desc);
extern const SlrqIdentity *slrq_read_identity(SlrqRead *read);

/* Returns the number of rows that a read has left, and goes to its end. */
extern uint64 slrq_count_rows(SlrqRead *read);

/* Ends a read and frees it. */
extern void slrq_free_read(SlrqRead *read);
extern void slrq_put_open_epochs(StringInfo message, uint32 also);

/* Appends the fields that all requests for rows have. */
extern void slrq_put_read_flags(StringInfo message, Relation rel, Snapshot snapshot, int flags);

/* fetch.c */

extern void slrq_get_identity(StringInfo message, SlrqIdentity *identity);
extern void slrq_remember_row(SlrqTable *table, SlrqShape *shape, const SlrqIdentity *identity,
							  const char *values, int length);
extern bool slrq_fetch_row(Relation rel, ItemPointer tid, Snapshot snapshot, TupleTableSlot *slot);
extern bool slrq_row_satisfies_snapshot(Relation rel, TupleTableSlot *slot, Snapshot snapshot);
extern void slrq_get_latest_tid(TableScanDesc scan, ItemPointer tid);

/* table_scan.c */

extern void slrq_set_scan_callbacks(TableAmRoutine *routine);

/* write.c */

extern void slrq_set_write_callbacks(TableAmRoutine *routine);
extern void slrq_insert_row(Relation rel, TupleTableSlot *slot, CommandId cid);

/* index.c */

extern void slrq_set_index_callbacks(TableAmRoutine *routine);
extern void slrq_take_over_indexes(Relation rel, SlrqTable *table);

/* index_build.c */

extern void slrq_set_index_build_callbacks(TableAmRoutine *routine);

/* Reports whether the scan that is beginning is the one that checks a new exclusion constraint. */
extern bool slrq_is_checking_exclusion(Relation rel);

/* keys.c */

extern SlrqIndex *slrq_find_index(SlrqShape *shape, Oid oid);

/* Computes an index's key for a row.  Returns false if the index leaves the row out. */
extern bool slrq_form_key(SlrqShape *shape, SlrqIndex *index, TupleTableSlot *slot, Datum *values, bool *isnull);
extern void slrq_put_key(StringInfo message, SlrqIndex *index, const Datum *values, const bool *isnull);

/* Appends a row's keys for the indexes that have an engine key, or for only one of them. */
extern void slrq_put_engine_keys(StringInfo message, SlrqShape *shape, TupleTableSlot *slot, Oid only);
extern void slrq_supply_keys(SlrqTable *table, TupleTableSlot *slot, Oid only);

/* unique.c */

/* Checks the unique keys of the rows that a command and all later ones have inserted. */
extern void slrq_check_keys(CommandId cid);
extern bool slrq_check_unique(Relation rel, Relation index, Datum *values, bool *isnull,
							  ItemPointer tid, IndexUniqueCheck check);

/* Returns a read of the rows that may conflict with a key. */
extern SlrqRead *slrq_read_conflicts(Relation rel, Oid index, const Datum *values, const bool *isnull, ItemPointer waiting);
extern bool slrq_keys_are_equal(Relation index, Datum *values, bool *isnull, Datum *other_values, bool *other_isnull);

/* Waits for a transaction to end at the proxy too. */
extern void slrq_wait_for(TransactionId xid, Relation rel, ItemPointer tid, int operation);

/* statement.c */

extern uint32 slrq_current_epoch(void);
extern uint32 slrq_snapshot_epoch(void);
extern const char *slrq_last_command(void);

/* Tells the proxy of a statement that an error has ended. */
extern void slrq_report_failed_statement(void);
extern void slrq_statement_end_transaction(void);

/* Reports whether a failure now would undo the client's statement, and nothing else. */
extern bool slrq_statement_is_whole_transaction(void);

/* half_commit.c */

/* Leaves a durable note if the transaction has written both kinds of table. */
extern void slrq_note_commit(void);
extern void slrq_end_commit_note(bool keep);

/* transaction.c */

/*
 * Reports whether encrypted tables look empty and send nothing to the proxy.
 * That is so while the catalog alone is being repaired or upgraded, and once
 * the transaction has committed at the DSP.
 */
extern bool slrq_storage_is_off(void);
extern bool slrq_in_commit_actions(void);

#endif /* SLRQ_CORE_H */
