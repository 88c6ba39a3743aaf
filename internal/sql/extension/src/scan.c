/*-------------------------------------------------------------------------
 *
 * scan.c
 *	  The executor's node that reads an encrypted table.
 *
 * The scan contacts the proxy when its first row is wanted, so a scan that
 * never runs starts no search.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/sysattr.h"
#include "executor/executor.h"
#include "optimizer/optimizer.h"
#include "tcop/pquery.h"
#include "utils/plancache.h"

#include "planner.h"

/* A cached plan is made again once its table has grown by this factor. */
#define REPLAN_GROWTH 10

/*
 * Reports whether a cursor is being opened, since WHERE CURRENT OF needs its
 * rows' ctids.  DECLARE and OPEN set CURSOR_OPT_FAST_PLAN, and a client's Bind
 * message gives a name.  The portal of a FOR loop is called "<unnamed portal N>".
 */
static bool
opening_cursor(void)
{
	if (ActivePortal == NULL || ActivePortal->status != PORTAL_DEFINED)
		return false;
	return (ActivePortal->cursorOptions & CURSOR_OPT_FAST_PLAN) != 0 ||
		   (ActivePortal->name[0] != '\0' && ActivePortal->name[0] != '<');
}

/* Returns the columns that the plan uses, and adds SLRQ_READ_IDENTITY to flags if needed. */
static Bitmapset *
find_columns(SlrqScan *scan, int *flags)
{
	Scan *plan = (Scan *) scan->node.ss.ps.plan;
	Bitmapset *used = NULL;
	Bitmapset *columns = NULL;

	pull_varattnos((Node *) plan->plan.targetlist, plan->scanrelid, &used);
	pull_varattnos((Node *) plan->plan.qual, plan->scanrelid, &used);
	for (int member = bms_next_member(used, -1); member >= 0; member = bms_next_member(used, member))
	{
		AttrNumber attnum = member + FirstLowInvalidHeapAttributeNumber;

		if (attnum > 0)
			columns = bms_add_member(columns, attnum);
		else if (attnum == InvalidAttrNumber)
			columns = bms_add_members(columns, slrq_all_columns(scan->node.ss.ss_currentRelation));
		else if (attnum != TableOidAttributeNumber)
			*flags |= SLRQ_READ_IDENTITY;
	}
	if (scan->options.ordering.attnum != 0)
		columns = bms_add_member(columns, scan->options.ordering.attnum);
	return columns;
}

/*
 * Replaces the virtual slot by a slot that also has the system columns.  The
 * expressions that were compiled for a virtual slot work with both.
 */
static void
replace_slot(ScanState *node, EState *estate)
{
	ExecInitScanTupleSlot(estate, node, RelationGetDescr(node->ss_currentRelation), slrq_slot_ops());
	if (node->ps.ps_ProjInfo == NULL)
		node->ps.resultops = slrq_slot_ops();
}

static void
begin_scan(CustomScanState *node, EState *estate, int eflags)
{
	SlrqScan *scan = (SlrqScan *) node;
	CustomScan *plan = (CustomScan *) node->ss.ps.plan;
	int flags = 0;
	Bitmapset *columns;

	slrq_unpack_options(plan->custom_private, &scan->options);
	scan->strategy = slrq_strategy;
	scan->keeps_rows = (eflags & (EXEC_FLAG_BACKWARD | EXEC_FLAG_REWIND)) != 0 ||
					   (scan->strategy == SLRQ_STRATEGY_SCAN && scan->options.repeats);
	scan->bounds = slrq_prepare_bounds(&node->ss.ps, plan->custom_exprs,
									   list_nth(plan->custom_private, SLRQ_SCAN_BOUND_TYPES),
									   list_nth(plan->custom_private, SLRQ_SCAN_BOUND_ARRAYS));
	initStringInfo(&scan->conditions);
	initStringInfo(&scan->scratch);
	replace_slot(&node->ss, estate);

	columns = find_columns(scan, &flags);
	if (opening_cursor())
		flags |= SLRQ_READ_IDENTITY;
	if (scan->options.for_write)
		flags |= SLRQ_READ_FOR_WRITE;

	/* An ordered scan keeps its rows itself. */
	if (scan->options.ordering.attnum != 0)
		scan->windows = slrq_prepare_windows(scan);
	else if (scan->keeps_rows)
		flags |= SLRQ_READ_KEEP;
	scan->read = slrq_prepare_read(node->ss.ss_currentRelation, estate->es_snapshot, columns, flags);
}

/* Starts the search, or goes back to the kept rows if the bounds have not changed. */
static void
start_scan(SlrqScan *scan)
{
	StringInfoData earlier = scan->conditions;
	bool same_rows;

	slrq_encode_conditions(&scan->scratch, scan, false);
	scan->conditions = scan->scratch;
	scan->scratch = earlier;
	same_rows = scan->keeps_rows && earlier.len == scan->conditions.len &&
				memcmp(earlier.data, scan->conditions.data, earlier.len) == 0;

	if (scan->windows != NULL)
		slrq_restart_windows(scan->windows, same_rows);
	else if (same_rows)
		slrq_rewind_read(scan->read);
	else
		slrq_start_read(scan->read, slrq_finish_search(scan, NULL));
	scan->started = true;
	scan->rows = 0;
}

static TupleTableSlot *
next_row(ScanState *node)
{
	SlrqScan *scan = (SlrqScan *) node;
	TupleTableSlot *slot = node->ss_ScanTupleSlot;
	ScanDirection direction = node->ps.state->es_direction;
	bool found;

	if (!scan->started)
		start_scan(scan);
	if (scan->windows != NULL)
		found = slrq_next_in_order(scan->windows, direction, slot);
	else
		found = slrq_read_next(scan->read, direction, slot);
	if (!found)
		return ExecClearTuple(slot);

	slot->tts_tableOid = RelationGetRelid(node->ss_currentRelation);
	scan->rows += direction;
	return slot;
}

/* All conditions are in the plan's qual, which ExecScan() applies to a changed row too. */
static bool
recheck_row(ScanState *node, TupleTableSlot *slot)
{
	return true;
}

static TupleTableSlot *
run_scan(CustomScanState *node)
{
	return ExecScan(&node->ss, next_row, recheck_row);
}

static void
rescan(CustomScanState *node)
{
	((SlrqScan *) node)->started = false;
	ExecScanReScan(&node->ss);
}

static void
end_scan(CustomScanState *node)
{
	SlrqScan *scan = (SlrqScan *) node;

	ExecClearTuple(node->ss.ss_ScanTupleSlot);
	slrq_end_scan_read(scan);

	/* Autovacuum does this for a heap table, when it updates the table's size. */
	if (scan->rows > REPLAN_GROWTH * scan->options.table_rows + SLRQ_FEW_ROWS)
		ResetPlanCache();
}

static const CustomExecMethods scan_exec_methods = {
	.CustomName = "Encrypted Scan",
	.BeginCustomScan = begin_scan,
	.ExecCustomScan = run_scan,
	.ReScanCustomScan = rescan,
	.EndCustomScan = end_scan,
	.ExplainCustomScan = slrq_explain_scan,
};

static Node *
make_scan(CustomScan *plan)
{
	SlrqScan *scan = palloc0(sizeof(SlrqScan));

	NodeSetTag(scan, T_CustomScanState);
	scan->node.methods = &scan_exec_methods;
	return (Node *) scan;
}

const CustomScanMethods slrq_scan_methods = {
	.CustomName = "Encrypted Scan",
	.CreateCustomScanState = make_scan,
};
