/*-------------------------------------------------------------------------
 *
 * utility.h
 *	  What the files that adjust utility commands share.
 *
 *-------------------------------------------------------------------------
 */
#ifndef SLRQ_UTILITY_H
#define SLRQ_UTILITY_H

#include "nodes/parsenodes.h"

#include "slrq.h"

/* options.c */

typedef struct SlrqOptions
{
	List *range_columns; /* C strings */
	int bucket_size;	 /* 0 if it is not given */
	int leaf_size;
} SlrqOptions;

/* Reads the options of an encrypted table, and returns the others, which are PostgreSQL's. */
extern List *slrq_take_options(List *given, SlrqOptions *options);

/* Applies the options to a table that has just been made. */
extern void slrq_apply_options(Oid relid, const SlrqOptions *options, const char *query_text);

/* partitions.c */

/* Returns the method that a new partition takes if it names none, or InvalidOid for the default. */
extern Oid slrq_method_of_partition(RangeVar *parent);

/* Records the method of a partitioned table on a version that has no place for it. */
extern void slrq_record_partition_method(Oid relid, Oid method);

/* replication.c */

/* Refuses if a table or one of its partitions is encrypted, and is published or subscribed to. */
extern void slrq_refuse_replicated_table(Oid relid);

/* Each of these runs after the command that makes or alters the object. */
extern void slrq_check_publication(const char *name);
extern void slrq_check_subscription(const char *name, bool has_new_slot);

/* Refuses CREATE DATABASE if it would copy encrypted tables. */
extern void slrq_check_template(CreatedbStmt *statement);

/* type_change.c */

/* Makes changes to the columns' types wait for this transaction, and this transaction for them. */
extern void slrq_hold_column_types(TupleDesc columns);

/* Each of these adds to a list of rewrites, in the current memory context. */
extern List *slrq_before_renaming_label(List *rewrites, AlterEnumStmt *statement);
extern List *slrq_before_dropping_field(List *rewrites, Oid relid);

/* Takes a table that is about to be dropped off the list. */
extern List *slrq_cancel_rewrite(List *rewrites, Oid relid);
extern void slrq_finish_rewrites(List *rewrites);

/* Refuses to drop a field when no command is running that could rewrite the tables afterward. */
extern void slrq_refuse_dropping_field(Oid relid);

/* old_statistics.c */

/* Deletes what ANALYZE has kept of a table's values from before it was encrypted. */
extern void slrq_delete_plaintext_statistics(Oid relid);

/* size.c */

extern void slrq_init_size(void);

#endif /* SLRQ_UTILITY_H */
