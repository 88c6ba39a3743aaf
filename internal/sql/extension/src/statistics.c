/*-------------------------------------------------------------------------
 *
 * statistics.c
 *	  The planner's knowledge of an encrypted table.
 *
 * The proxy computes statistics and keeps them sealed at the DSP.  They never
 * reach pg_statistic.  A backend asks for the columns that it plans with, and
 * keeps them in memory until the proxy has newer statistics.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include <math.h>

#include "access/htup_details.h"
#include "access/table.h"
#include "catalog/pg_inherits.h"
#include "libpq/pqformat.h"
#include "miscadmin.h"
#include "optimizer/plancat.h"
#include "parser/parsetree.h"
#include "utils/acl.h"
#include "utils/backend_status.h"
#include "utils/inval.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/rls.h"
#include "utils/selfuncs.h"

#include "planner.h"

/* As for a heap table, an empty table is assumed to be about to fill so many pages. */
#define EMPTY_TABLE_PAGES 10

/* What a backend remembers of one table. */
typedef struct CachedTable
{
	Oid relid;			  /* the hash key */
	MemoryContext memory; /* holds columns */
	uint64 stamp;		  /* identifies the statistics; 0 if there are none */
	bool outdated;		  /* the proxy should be asked to refresh them */
	bool invalidated;	  /* the table's definition may have changed */
	List *columns;		  /* CachedColumns */
} CachedTable;

typedef struct CachedColumn
{
	AttrNumber attnum;
	HeapTuple tuple; /* in the form of pg_statistic, or NULL */
} CachedColumn;

/* How long a request to refresh statistics waits.  The proxy's planner.go has the same order. */
typedef enum Patience
{
	WAIT_NOT,
	WAIT_BRIEFLY,
	WAIT_FOR_ANALYZE
} Patience;

static HTAB *cached_tables;

/* slrq_estimate_size() leaves this for slrq_planned_summary(), which is called next. */
static SlrqSummary *last_summary;
static Oid last_summary_relid;

static get_relation_stats_hook_type next_statistics_hook;

StringInfo
slrq_begin_question(Relation rel, SlrqQuestion question)
{
	StringInfo request = slrq_begin_table_request(SLRQ_REQUEST_PLANNER, slrq_open_table(rel));

	pq_sendbyte(request, question);
	return request;
}

static bool
can_ask(void)
{
	return slrq_has_proxy() && !slrq_in_maintenance();
}

static void
invalidate_tables(Datum unused, Oid relid)
{
	HASH_SEQ_STATUS status;
	CachedTable *table;

	if (OidIsValid(relid))
	{
		table = hash_search(cached_tables, &relid, HASH_FIND, NULL);
		if (table != NULL)
			table->invalidated = true;
		return;
	}
	hash_seq_init(&status, cached_tables);
	for (table = hash_seq_search(&status); table != NULL; table = hash_seq_search(&status))
		table->invalidated = true;
}

static CachedTable *
find_cached_table(Oid relid)
{
	bool found;
	CachedTable *table = hash_search(cached_tables, &relid, HASH_ENTER, &found);

	if (!found)
		*table = (CachedTable){.relid = relid};
	return table;
}

/* Forgets the cached columns unless they belong to the statistics with this stamp. */
static void
set_stamp(CachedTable *table, uint64 stamp)
{
	if (table->memory != NULL && (table->stamp != stamp || table->invalidated))
	{
		MemoryContextDelete(table->memory);
		table->memory = NULL;
		table->columns = NIL;
	}
	table->stamp = stamp;
	table->invalidated = false;
}

static SlrqSummary *
ask_summary(Relation rel)
{
	SlrqSummary *summary = palloc0(sizeof(SlrqSummary));
	CachedTable *table;
	StringInfo reply;

	summary->oblivious = slrq_is_oblivious(rel);
	summary->bytes_per_second = 1;
	summary->leaf_rows = 1;
	summary->join_param = -1;
	if (!can_ask())
		return summary;

	slrq_begin_question(rel, SLRQ_ASK_SUMMARY);
	reply = slrq_call();
	summary->rows = pq_getmsgint64(reply);
	summary->bytes = pq_getmsgint64(reply);
	summary->round_trip = pq_getmsgfloat8(reply);
	summary->bytes_per_second = pq_getmsgfloat8(reply);
	summary->leaf_rows = pq_getmsgint(reply, 4);
	for (uint32 indexes = pq_getmsgint(reply, 4); indexes > 0; indexes--)
	{
		Bitmapset *index = NULL;

		for (uint32 columns = pq_getmsgint(reply, 4); columns > 0; columns--)
		{
			int attnum = pq_getmsgint(reply, 2);

			if (attnum > 0 && attnum <= RelationGetNumberOfAttributes(rel))
				index = bms_add_member(index, attnum);
		}
		if (index != NULL)
			summary->indexes = lappend(summary->indexes, index);
	}

	table = find_cached_table(RelationGetRelid(rel));
	set_stamp(table, pq_getmsgint64(reply));
	table->outdated = pq_getmsgbyte(reply) != 0;
	return summary;
}

static void
forget_last_summary(void *summary)
{
	if (last_summary == summary)
		last_summary = NULL;
}

void
slrq_estimate_size(Relation rel, int32 *attr_widths, BlockNumber *pages, double *tuples, double *allvisfrac)
{
	MemoryContextCallback *callback;
	SlrqSummary *summary;

	*pages = 0;
	*tuples = 0;
	*allvisfrac = 0;

	/* Only the planner passes widths.  An index build would size its file by the estimate. */
	if (attr_widths == NULL)
		return;

	summary = ask_summary(rel);
	*tuples = summary->rows;
	*pages = (BlockNumber) Min(ceil(summary->bytes / BLCKSZ), MaxBlockNumber);
	if (summary->rows == 0)
	{
		*pages = EMPTY_TABLE_PAGES;
		*tuples = rint(EMPTY_TABLE_PAGES * BLCKSZ / (get_rel_data_width(rel, attr_widths) + SizeofHeapTupleHeader + 5.0));
	}

	callback = palloc(sizeof(MemoryContextCallback));
	callback->func = forget_last_summary;
	callback->arg = summary;
	MemoryContextRegisterResetCallback(CurrentMemoryContext, callback);
	last_summary = summary;
	last_summary_relid = RelationGetRelid(rel);
}

/* Returns what the proxy has just said about a table whose size the planner has estimated. */
SlrqSummary *
slrq_planned_summary(Relation rel)
{
	if (last_summary != NULL && last_summary_relid == RelationGetRelid(rel))
		return last_summary;
	return ask_summary(rel);
}

uint64
slrq_stored_size(Relation rel)
{
	return (uint64) ask_summary(rel)->bytes;
}

static void
refresh(Relation rel, Patience patience)
{
	CachedTable *table = find_cached_table(RelationGetRelid(rel));

	pq_sendbyte(slrq_begin_question(rel, SLRQ_ASK_REFRESH), patience);
	set_stamp(table, pq_getmsgint64(slrq_call()));
	table->outdated = false;
}

/*
 * Returns the size of a table's file, which is empty.  ANALYZE is shown one
 * block, because it would otherwise record that the table has no rows.
 */
uint64
slrq_file_size(Relation rel, ForkNumber fork)
{
	if (fork == MAIN_FORKNUM && MyBEEntry != NULL && MyBEEntry->st_progress_command == PROGRESS_COMMAND_ANALYZE)
		return BLCKSZ;
	return table_block_relation_size(rel, fork);
}

/* Autovacuum has no proxy to ask, so it keeps the count that the catalog has. */
double
slrq_count_for_analyze(Relation rel)
{
	return can_ask() ? ask_summary(rel)->rows : Max(rel->rd_rel->reltuples, 0);
}

/* Refreshes a table's statistics at the proxy. */
void
slrq_analyze(Relation rel)
{
	if (!can_ask())
		return;
	refresh(rel, WAIT_FOR_ANALYZE);
	/* Every session makes its cached plans again. */
	CacheInvalidateRelcache(rel);
}

/* Returns the statistics of one column of an encrypted table, or NULL. */
static HeapTuple
find_column(Relation rel, AttrNumber attnum, Patience patience)
{
	CachedTable *table = find_cached_table(RelationGetRelid(rel));
	CachedColumn *column;
	MemoryContext previous;
	HeapTuple tuple;
	ListCell *cell;

	if (table->outdated)
		refresh(rel, patience);
	set_stamp(table, table->stamp);
	if (table->stamp == 0)
		return NULL;
	foreach(cell, table->columns)
	{
		column = lfirst(cell);
		if (column->attnum == attnum)
			return column->tuple;
	}

	pq_sendint16(slrq_begin_question(rel, SLRQ_ASK_COLUMN), attnum);
	tuple = slrq_get_column_statistics(slrq_call(), rel, attnum);

	if (table->memory == NULL)
		table->memory = AllocSetContextCreate(TopMemoryContext, "slrq statistics", ALLOCSET_SMALL_SIZES);
	previous = MemoryContextSwitchTo(table->memory);
	column = palloc(sizeof(CachedColumn));
	column->attnum = attnum;
	column->tuple = heap_copytuple(tuple);
	table->columns = lappend(table->columns, column);
	MemoryContextSwitchTo(previous);
	return column->tuple;
}

/*
 * A table with children has no statistics of its own, so those of its largest
 * encrypted child stand in.  Returns that child and updates attnum, or returns NULL.
 */
static RangeTblEntry *
find_largest_child(PlannerInfo *root, RangeTblEntry *parent, AttrNumber *attnum)
{
	RangeTblEntry *largest = NULL;
	AttrNumber parent_attnum = *attnum;
	double most_rows = 0;
	ListCell *cell;

	foreach(cell, root->append_rel_list)
	{
		AppendRelInfo *link = lfirst(cell);
		RangeTblEntry *child = planner_rt_fetch(link->child_relid, root);
		RelOptInfo *rel = root->simple_rel_array[link->child_relid];
		Var *column;

		if (planner_rt_fetch(link->parent_relid, root) != parent || rel == NULL || child->inh ||
			rel->tuples <= most_rows || !slrq_relid_is_encrypted(child->relid))
			continue;
		column = list_nth(link->translated_vars, parent_attnum - 1);
		largest = child;
		most_rows = rel->tuples;
		*attnum = column->varattno;
	}
	return largest;
}

/*
 * Reports whether the role may read all values of a column.  If it may not,
 * the planner passes the statistics only to leakproof functions.
 */
static bool
may_read_column(RangeTblEntry *rte, AttrNumber attnum)
{
	if (rte->securityQuals != NIL || check_enable_rls(rte->relid, InvalidOid, true) == RLS_ENABLED)
		return false;
	return pg_class_aclcheck(rte->relid, GetUserId(), ACL_SELECT) == ACLCHECK_OK ||
		   pg_attribute_aclcheck(rte->relid, attnum, GetUserId(), ACL_SELECT) == ACLCHECK_OK;
}

static bool
serve_statistics(PlannerInfo *root, RangeTblEntry *rte, AttrNumber attnum, VariableStatData *data)
{
	RangeTblEntry *source = rte;
	AttrNumber source_attnum = attnum;
	bool has_joins = bms_membership(root->all_baserels) == BMS_MULTIPLE;
	Relation rel;

	if (rte->rtekind == RTE_RELATION && rte->inh && attnum > 0)
		source = find_largest_child(root, rte, &source_attnum);
	if (source == NULL || source->rtekind != RTE_RELATION || !slrq_relid_is_encrypted(source->relid))
		return next_statistics_hook != NULL && next_statistics_hook(root, rte, attnum, data);

	data->statsTuple = NULL;
	data->acl_ok = false;
	if (attnum <= 0 || !can_ask())
		return true;

	/* A join can be planned very badly without statistics, so it waits for them. */
	rel = table_open(source->relid, NoLock);
	data->statsTuple = heap_copytuple(find_column(rel, source_attnum, has_joins ? WAIT_BRIEFLY : WAIT_NOT));
	table_close(rel, NoLock);
	data->freefunc = heap_freetuple;
	data->acl_ok = may_read_column(rte, attnum);
	return true;
}

/* Reports whether a table, or any of its partitions, is encrypted. */
bool
slrq_holds_encrypted_rows(Relation rel)
{
	ListCell *cell;

	if (rel->rd_rel->relkind != RELKIND_PARTITIONED_TABLE)
		return slrq_is_encrypted(rel);
	foreach(cell, find_all_inheritors(RelationGetRelid(rel), NoLock, NULL))
	{
		if (slrq_relid_is_encrypted(lfirst_oid(cell)))
			return true;
	}
	return false;
}

void
slrq_init_statistics(void)
{
	HASHCTL control = {.keysize = sizeof(Oid), .entrysize = sizeof(CachedTable)};

	cached_tables = hash_create("slrq statistics", 64, &control, HASH_ELEM | HASH_BLOBS);
	CacheRegisterRelcacheCallback(invalidate_tables, (Datum) 0);
	next_statistics_hook = get_relation_stats_hook;
	get_relation_stats_hook = serve_statistics;
}
