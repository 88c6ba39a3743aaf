/*-------------------------------------------------------------------------
 *
 * compat.h
 *	  All differences between PostgreSQL 15, 16, 17 and 18.
 *
 *-------------------------------------------------------------------------
 */
#ifndef SLRQ_COMPAT_H
#define SLRQ_COMPAT_H

#if PG_VERSION_NUM >= 160000
#include "varatt.h"
#endif

/* Version 16 renamed the types and fields that identify a relation and its file. */
#if PG_VERSION_NUM >= 160000
#define RelationFileNumber(rel) ((rel)->rd_locator.relNumber)
#define StatisticsRelid(status) ((status)->id)
#define LocatorFileNumber(locator) ((locator)->relNumber)
#else
#define RelFileLocator RelFileNode
#define RelationFileNumber(rel) ((rel)->rd_node.relNode)
#define StatisticsRelid(status) ((status)->t_id)
#define LocatorFileNumber(locator) ((locator)->relNode)
#define relation_set_new_filelocator relation_set_new_filenode
#define RelationSetNewRelfilenumber RelationSetNewRelfilenode
#endif

/* Since version 16, an update says which kinds of index need a new entry. */
#if PG_VERSION_NUM < 160000
typedef bool TU_UpdateIndexes;
#define TU_None false
#define TU_All true
#endif

/* Since version 17, ANALYZE hands the access method a stream of blocks. */
#if PG_VERSION_NUM >= 170000
#define ANALYZE_BLOCK_PARAMETERS ReadStream *stream
#else
#define ANALYZE_BLOCK_PARAMETERS BlockNumber block, BufferAccessStrategy strategy
#endif

/* Version 18 removed the last parameter of ExecutorRun(). */
#if PG_VERSION_NUM >= 180000
#define EXECUTOR_RUN_PARAMETERS QueryDesc *query, ScanDirection direction, uint64 count
#define EXECUTOR_RUN_ARGUMENTS query, direction, count
#else
#define EXECUTOR_RUN_PARAMETERS QueryDesc *query, ScanDirection direction, uint64 count, bool once
#define EXECUTOR_RUN_ARGUMENTS query, direction, count, once
#endif

/* Version 16 added a parameter for soft errors to several functions. */
#if PG_VERSION_NUM >= 160000
#define NO_SOFT_ERRORS , NULL
#define NOT_MOVED_TO_NEW_PAGE , false
#else
#define NO_SOFT_ERRORS
#define NOT_MOVED_TO_NEW_PAGE
#endif

/* Version 18 added a count of frozen pages to vac_update_relstats(). */
#if PG_VERSION_NUM >= 180000
#define NO_FROZEN_PAGES , 0
#else
#define NO_FROZEN_PAGES
#endif

/* Version 18 changed how collations, sort directions and NOT NULL are recorded. */
#if PG_VERSION_NUM >= 180000
#define CollationIsC(collation) (pg_newlocale_from_collation(collation)->collate_is_c)
#define PathKeyIsDescending(key) ((key)->pk_cmptype == COMPARE_GT)
#define ColumnIsNotNull(desc, attnum) (TupleDescCompactAttr(desc, (attnum) -1)->attnullability == ATTNULLABLE_VALID)
#else
#define CollationIsC(collation) lc_collate_is_c(collation)
#define PathKeyIsDescending(key) ((key)->pk_strategy == BTGreaterStrategyNumber)
#define ColumnIsNotNull(desc, attnum) (TupleDescAttr(desc, (attnum) -1)->attnotnull)
#endif

/* Version 17 exported what EXPLAIN does without a hook, and version 18 split its header. */
#if PG_VERSION_NUM < 170000
#define LACKS_STANDARD_EXPLAIN
#elif PG_VERSION_NUM >= 180000
#include "commands/explain_format.h"
#include "commands/explain_state.h"
#endif

/* Since version 17, a slot tells whether the current transaction wrote its row. */
#define SLOTS_KNOW_THEIR_TRANSACTION (PG_VERSION_NUM >= 170000)

/* Version 18 records more about a vacuum. */
#if PG_VERSION_NUM >= 180000
#define NO_FROZEN_PAGES , 0
#define VACUUM_START_TIME , GetCurrentTimestamp()
#else
#define NO_FROZEN_PAGES
#define VACUUM_START_TIME
#endif

/* This steps to ANALYZE's next block without reading it, given ANALYZE_BLOCK_PARAMETERS. */
#if PG_VERSION_NUM >= 170000
#define SKIP_TO_ANALYZE_BLOCK() (read_stream_next_block(stream, &(BufferAccessStrategy){NULL}) != InvalidBlockNumber)
#else
#define SKIP_TO_ANALYZE_BLOCK() true
#endif

/* Since version 17, a partitioned table can name the access method of its partitions. */
#define PARTITIONED_TABLES_HAVE_METHODS (PG_VERSION_NUM >= 170000)

/* Version 17 added a parameter to LockHeldByMe(). */
#if PG_VERSION_NUM >= 170000
#define HoldsLock(tag, mode) LockHeldByMe(tag, mode, false)
#else
#define HoldsLock(tag, mode) LockHeldByMe(tag, mode)
#endif

/* Version 16 merged the checks of ownership. */
#if PG_VERSION_NUM >= 160000
#define RoleOwnsType(role, type) object_ownercheck(TypeRelationId, type, role)
#else
#define RoleOwnsType(role, type) pg_type_ownercheck(type, role)
#endif

#endif /* SLRQ_COMPAT_H */
