/*-------------------------------------------------------------------------
 *
 * ordered.c
 *	  Reading an encrypted table in the order of one column.
 *
 * The scan reads a window of values at one end of the column and sorts it with
 * PostgreSQL's own operator.  If more rows are wanted, it reads a larger window
 * that starts where the last ended.  So ORDER BY with LIMIT, min and max read a
 * small part of the table.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/sysattr.h"
#include "access/table.h"
#include "catalog/pg_collation.h"
#include "executor/executor.h"
#include "libpq/pqformat.h"
#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "parser/parsetree.h"
#include "utils/datum.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/sortsupport.h"
#include "utils/typcache.h"

#include "planner.h"

/* The planner assumes this LIMIT if it does not know the value. */
#define ASSUMED_LIMIT 100

/* The first window spans at least so many rows. */
#define MIN_WINDOW_ROWS 32

/* Each window spans so many times the rows of the window before it. */
#define WINDOW_GROWTH 8

/* A window that would span more than this share of the table takes all that is left. */
#define MAX_WINDOW_SHARE (1.0 / 3)

typedef struct Row
{
	Datum value; /* of the ordering column */
	bool isnull;
	ItemPointerData tid;
	MinimalTuple tuple;
} Row;

struct SlrqWindows
{
	SlrqScan *scan;
	Form_pg_attribute column;
	SortSupportData order;
	SlrqCodec *codec;

	MemoryContext memory; /* holds rows, and what they point to */
	Row *rows;			  /* the last window, or all if the scan keeps its rows */
	int64 count;
	int64 capacity;
	int64 position; /* of the current row; -1 before the first */

	SlrqWindow next;
	StringInfoData last_value;
	int windows_read;
	bool exhausted;
};

/* Returns the indexed column whose keys have exactly the order of a pathkey, or 0. */
static AttrNumber
find_ordering_column(RelOptInfo *rel, Relation table, PathKey *key)
{
	SlrqSummary *summary = rel->fdw_private;
	Bitmapset *indexed = NULL;
	ListCell *cell;

	if (key->pk_eclass->ec_has_volatile)
		return 0;
	foreach(cell, summary->indexes)
		indexed = bms_add_members(indexed, lfirst(cell));

	for (int attnum = bms_next_member(indexed, -1); attnum >= 0; attnum = bms_next_member(indexed, attnum))
	{
		Form_pg_attribute column = TupleDescAttr(RelationGetDescr(table), attnum - 1);
		Var *var = makeVar(rel->relid, attnum, column->atttypid, column->atttypmod, column->attcollation, 0);
		Oid type = getBaseType(column->atttypid);

		if (!slrq_type_is_indexable(type) ||
			lookup_type_cache(type, TYPECACHE_BTREE_OPFAMILY)->btree_opf != key->pk_opfamily)
			continue;
		if (type_is_collatable(type) && !slrq_collation_orders_bytes(key->pk_eclass->ec_collation))
			continue;
		if (find_ec_member_matching_expr(key->pk_eclass, (Expr *) var, rel->relids) != NULL)
			return attnum;
	}
	return 0;
}

/* A sorted row keeps its ctid, but no other system column. */
static bool
needs_other_system_columns(RelOptInfo *rel)
{
	Bitmapset *used = NULL;
	ListCell *cell;

	pull_varattnos((Node *) rel->reltarget->exprs, rel->relid, &used);
	foreach(cell, rel->baserestrictinfo)
		pull_varattnos((Node *) lfirst_node(RestrictInfo, cell)->clause, rel->relid, &used);
	used = bms_del_member(used, SelfItemPointerAttributeNumber - FirstLowInvalidHeapAttributeNumber);
	used = bms_del_member(used, TableOidAttributeNumber - FirstLowInvalidHeapAttributeNumber);
	return !bms_is_empty(used) && bms_next_member(used, -1) + FirstLowInvalidHeapAttributeNumber < 0;
}

/* Reports whether a condition rejects the rows in which a column is NULL, as min and max do. */
static bool
rejects_nulls(RelOptInfo *rel, AttrNumber attnum)
{
	ListCell *cell;

	foreach(cell, rel->baserestrictinfo)
	{
		NullTest *test = (NullTest *) lfirst_node(RestrictInfo, cell)->clause;
		SlrqOperand *operand;

		if (!IsA(test, NullTest) || test->nulltesttype != IS_NOT_NULL)
			continue;
		operand = slrq_read_operand(rel, (Node *) test->arg);
		if (operand != NULL && operand->attnum == attnum)
			return true;
	}
	return false;
}

/* Estimates the share of a window's rows that pass the conditions on other columns. */
static Selectivity
window_selectivity(PlannerInfo *root, RelOptInfo *rel, AttrNumber attnum)
{
	Bitmapset *column = bms_make_singleton(attnum);
	List *others = NIL;
	ListCell *cell;

	foreach(cell, rel->baserestrictinfo)
	{
		if (slrq_narrowed_columns(slrq_read_clause(root, rel, lfirst(cell)), column) == NULL)
			others = lappend(others, lfirst(cell));
	}
	return clauselist_selectivity(root, others, rel->relid, JOIN_INNER, NULL);
}

/* Adds a path in the order of the query's first sort key, if the query has a LIMIT. */
void
slrq_add_ordered_path(PlannerInfo *root, RelOptInfo *rel)
{
	SlrqScanOptions options = slrq_default_options(root, rel);
	SlrqOrdering *ordering = &options.ordering;
	double limit = root->limit_tuples > 0 ? root->limit_tuples : ASSUMED_LIMIT;
	double first_rows;
	Relation table;
	PathKey *key;
	CustomPath *path;

	if (root->query_pathkeys == NIL || (root->parse->limitCount == NULL && root->tuple_fraction < 1) ||
		rel->tuples <= SLRQ_FEW_ROWS || !bms_is_empty(rel->lateral_relids) || needs_other_system_columns(rel))
		return;

	key = linitial(root->query_pathkeys);
	table = table_open(planner_rt_fetch(rel->relid, root)->relid, NoLock);
	ordering->attnum = find_ordering_column(rel, table, key);
	if (ordering->attnum != 0)
		ordering->may_be_null = !ColumnIsNotNull(RelationGetDescr(table), ordering->attnum) &&
								!rejects_nulls(rel, ordering->attnum);
	table_close(table, NoLock);
	if (ordering->attnum == 0)
		return;

	first_rows = Max(2 * limit / Max(window_selectivity(root, rel, ordering->attnum), 1e-9), MIN_WINDOW_ROWS);
	if (first_rows > MAX_WINDOW_SHARE * rel->tuples)
		return;
	ordering->descending = PathKeyIsDescending(key);
	ordering->nulls_first = key->pk_nulls_first;
	ordering->limit = root->limit_tuples > 0 ? (int64) limit : 0;
	ordering->first_rows = (int64) first_rows;

	path = slrq_make_path(root, rel, NULL, &options, NIL);
	path->path.pathkeys = list_make1(key);
	slrq_cost_ordered_scan(root, &path->path, ordering);
	add_path(rel, &path->path);
}

SlrqWindows *
slrq_prepare_windows(SlrqScan *scan)
{
	SlrqWindows *windows = palloc0(sizeof(SlrqWindows));
	SlrqOrdering *ordering = &scan->options.ordering;
	TypeCacheEntry *type;

	windows->scan = scan;
	windows->column = TupleDescAttr(RelationGetDescr(scan->node.ss.ss_currentRelation), ordering->attnum - 1);
	type = lookup_type_cache(getBaseType(windows->column->atttypid), TYPECACHE_LT_OPR | TYPECACHE_GT_OPR);
	windows->codec = slrq_make_codec(type->type_id, false);
	windows->memory = AllocSetContextCreate(CurrentMemoryContext, "slrq windows", ALLOCSET_DEFAULT_SIZES);
	initStringInfo(&windows->last_value);

	/* Text has an ordered path only under a collation that orders as "C" does. */
	windows->order.ssup_cxt = CurrentMemoryContext;
	windows->order.ssup_collation = OidIsValid(windows->column->attcollation) ? C_COLLATION_OID : InvalidOid;
	windows->order.ssup_nulls_first = ordering->nulls_first;
	PrepareSortSupportFromOrderingOp(ordering->descending ? type->gt_opr : type->lt_opr, &windows->order);
	return windows;
}

static void
forget_rows(SlrqWindows *windows)
{
	MemoryContextReset(windows->memory);
	windows->rows = NULL;
	windows->count = 0;
	windows->capacity = 0;
	windows->position = -1;
}

/* Goes back to the start.  With same_rows, the windows that were read are used again. */
void
slrq_restart_windows(SlrqWindows *windows, bool same_rows)
{
	SlrqScan *scan = windows->scan;

	windows->position = -1;
	if (same_rows)
		return;
	forget_rows(windows);
	windows->windows_read = 0;
	windows->exhausted = false;
	windows->next.after = NULL;
	windows->next.rows = scan->strategy == SLRQ_STRATEGY_SCAN ? 0 : scan->options.ordering.first_rows;
}

/* Reports whether the next window had better take all the rows that are left. */
static bool
should_take_rest(SlrqWindows *windows)
{
	SlrqScan *scan = windows->scan;
	StringInfo search;
	StringInfo request;

	if (windows->next.rows == 0 || windows->next.rows > MAX_WINDOW_SHARE * scan->options.table_rows)
		return true;

	/* In a loop, the first window nearly always suffices and the question would not pay. */
	if (scan->options.repeats && windows->windows_read == 0)
		return false;
	search = slrq_finish_search(scan, &windows->next);
	request = slrq_begin_question(scan->node.ss.ss_currentRelation, SLRQ_ASK_LAST_WINDOW);
	slrq_put_bytes(request, search->data, search->len);
	return pq_getmsgbyte(slrq_call()) != 0;
}

static void
add_row(SlrqWindows *windows, TupleTableSlot *slot)
{
	MemoryContext previous = MemoryContextSwitchTo(windows->memory);
	Row *row;

	if (windows->rows == NULL)
	{
		windows->capacity = MIN_WINDOW_ROWS;
		windows->rows = palloc(windows->capacity * sizeof(Row));
	}
	else if (windows->count == windows->capacity)
	{
		windows->capacity *= 2;
		windows->rows = repalloc_huge(windows->rows, windows->capacity * sizeof(Row));
	}

	row = &windows->rows[windows->count];
	row->value = slot_getattr(slot, windows->column->attnum, &row->isnull);
	if (!row->isnull)
		row->value = datumCopy(row->value, windows->column->attbyval, windows->column->attlen);
	row->tid = slot->tts_tid;
	row->tuple = ExecCopySlotMinimalTuple(slot);
	windows->count++;
	MemoryContextSwitchTo(previous);
}

static int
compare_rows(const void *a, const void *b, void *order)
{
	const Row *first = a;
	const Row *second = b;

	return ApplySortComparator(first->value, first->isnull, second->value, second->isnull, order);
}

/* Makes the next window start after the last value, unless there is no value from start on. */
static void
advance(SlrqWindows *windows, int64 start)
{
	windows->next.rows *= WINDOW_GROWTH;
	windows->windows_read++;
	if (windows->exhausted || windows->count == start || windows->rows[windows->count - 1].isnull)
		return;

	resetStringInfo(&windows->last_value);
	slrq_put_value(&windows->last_value, windows->codec, windows->rows[windows->count - 1].value, false);
	windows->next.after = &windows->last_value;
}

/* Reads and sorts the next window.  The NULLs come with the first window or the last. */
static void
read_window(SlrqWindows *windows, TupleTableSlot *slot)
{
	SlrqScan *scan = windows->scan;
	SlrqOrdering *ordering = &scan->options.ordering;
	int64 start;

	ExecClearTuple(slot);
	if (!scan->keeps_rows)
		forget_rows(windows);
	start = windows->count;

	windows->exhausted = should_take_rest(windows);
	if (windows->exhausted)
		windows->next.rows = 0;
	windows->next.nulls = ordering->may_be_null &&
						  (ordering->nulls_first ? windows->windows_read == 0 : windows->exhausted);

	slrq_start_read(scan->read, slrq_finish_search(scan, &windows->next));
	while (slrq_read_next(scan->read, ForwardScanDirection, slot))
	{
		CHECK_FOR_INTERRUPTS();
		add_row(windows, slot);
	}
	if (windows->count > start)
		qsort_interruptible(windows->rows + start, windows->count - start, sizeof(Row), compare_rows, &windows->order);
	advance(windows, start);
}

/* Stores the next row in a direction, and reports whether there is a row. */
bool
slrq_next_in_order(SlrqWindows *windows, ScanDirection direction, TupleTableSlot *slot)
{
	if (ScanDirectionIsBackward(direction))
		windows->position = Max(windows->position - 1, -1);
	else
	{
		while (windows->position + 1 >= windows->count && !windows->exhausted)
			read_window(windows, slot);
		windows->position = Min(windows->position + 1, windows->count);
	}
	if (windows->position < 0 || windows->position == windows->count)
		return false;

	ExecForceStoreMinimalTuple(windows->rows[windows->position].tuple, slot, false);
	slot->tts_tid = windows->rows[windows->position].tid;
	return true;
}
