/*-------------------------------------------------------------------------
 *
 * join_keys.c
 *	  The executor's node that collects the keys of one side of a join.
 *
 * The collector returns its child's rows unchanged.  It first reads them ahead,
 * when either the join or the scan on the other side needs them.  If there are
 * too many rows, it narrows nothing.  The scan finds the collector through a
 * PARAM_EXEC slot.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "executor/executor.h"
#include "libpq/pqformat.h"
#include "miscadmin.h"
#include "utils/memutils.h"

#include "planner.h"

typedef struct Collector
{
	CustomScanState node;
	PlanState *child;
	SlrqBounds *bounds;
	MemoryContext memory; /* holds tuples */
	List *tuples;		  /* the MinimalTuples that were read ahead */
	int next;			  /* the place of the next tuple to return */
	bool has_read_ahead;
	bool complete; /* tuples has all of the child's rows */
} Collector;

static void
begin_collector(CustomScanState *node, EState *estate, int eflags)
{
	Collector *collector = (Collector *) node;
	CustomScan *plan = (CustomScan *) node->ss.ps.plan;
	int param = intVal(list_nth(plan->custom_private, SLRQ_COLLECTOR_PARAM));

	collector->child = ExecInitNode(linitial(plan->custom_plans), estate, eflags & ~EXEC_FLAG_REWIND);
	node->custom_ps = list_make1(collector->child);
	collector->bounds = slrq_prepare_bounds(&node->ss.ps, plan->custom_exprs,
											list_nth(plan->custom_private, SLRQ_COLLECTOR_BOUND_TYPES),
											list_nth(plan->custom_private, SLRQ_COLLECTOR_BOUND_ARRAYS));
	collector->memory = AllocSetContextCreate(CurrentMemoryContext, "slrq join keys", ALLOCSET_DEFAULT_SIZES);
	estate->es_param_exec_vals[param].value = PointerGetDatum(collector);
}

static void
read_ahead(Collector *collector)
{
	/* A recheck of one changed row has nothing to gain, and must not keep old rows. */
	if (collector->has_read_ahead || collector->node.ss.ps.state->es_epq_active != NULL)
		return;
	collector->has_read_ahead = true;

	while (list_length(collector->tuples) <= SLRQ_MAX_JOIN_KEYS &&
		   MemoryContextMemAllocated(collector->memory, false) / 1024 <= (Size) work_mem)
	{
		TupleTableSlot *slot = ExecProcNode(collector->child);
		MemoryContext previous;

		if (TupIsNull(slot))
		{
			collector->complete = true;
			return;
		}
		previous = MemoryContextSwitchTo(collector->memory);
		collector->tuples = lappend(collector->tuples, ExecCopySlotMinimalTuple(slot));
		MemoryContextSwitchTo(previous);
	}
}

/* Stores the next row in the scan slot, and reports whether there was a row. */
static bool
fetch_row(Collector *collector, TupleTableSlot *slot)
{
	TupleTableSlot *row;
	int columns = slot->tts_tupleDescriptor->natts;

	if (collector->next < list_length(collector->tuples))
	{
		ExecForceStoreMinimalTuple(list_nth(collector->tuples, collector->next), slot, false);
		collector->next++;
		return true;
	}
	if (collector->complete)
		return false;

	row = ExecProcNode(collector->child);
	if (TupIsNull(row))
		return false;
	slot_getallattrs(row);
	ExecClearTuple(slot);
	memcpy(slot->tts_values, row->tts_values, columns * sizeof(Datum));
	memcpy(slot->tts_isnull, row->tts_isnull, columns * sizeof(bool));
	ExecStoreVirtualTuple(slot);
	return true;
}

static TupleTableSlot *
run_collector(CustomScanState *node)
{
	Collector *collector = (Collector *) node;
	TupleTableSlot *slot = node->ss.ss_ScanTupleSlot;
	ExprContext *context = node->ss.ps.ps_ExprContext;

	read_ahead(collector);
	if (!fetch_row(collector, slot))
		return NULL;
	if (node->ss.ps.ps_ProjInfo == NULL)
		return slot;

	ResetExprContext(context);
	context->ecxt_scantuple = slot;
	return ExecProject(node->ss.ps.ps_ProjInfo);
}

static void
rescan_collector(CustomScanState *node)
{
	Collector *collector = (Collector *) node;

	collector->next = 0;
	if (node->ss.ps.chgParam != NULL)
		UpdateChangedParamSet(collector->child, node->ss.ps.chgParam);
	if (collector->complete && collector->child->chgParam == NULL)
		return;

	ExecClearTuple(node->ss.ss_ScanTupleSlot);
	MemoryContextReset(collector->memory);
	collector->tuples = NIL;
	collector->has_read_ahead = false;
	collector->complete = false;

	/* A child whose parameters have changed rescans itself when it next runs. */
	if (collector->child->chgParam == NULL)
		ExecReScan(collector->child);
}

static void
end_collector(CustomScanState *node)
{
	ExecEndNode(((Collector *) node)->child);
}

static const CustomExecMethods collector_exec_methods = {
	.CustomName = "Join Keys",
	.BeginCustomScan = begin_collector,
	.ExecCustomScan = run_collector,
	.ReScanCustomScan = rescan_collector,
	.EndCustomScan = end_collector,
};

static Node *
make_collector(CustomScan *plan)
{
	Collector *collector = palloc0(sizeof(Collector));

	NodeSetTag(collector, T_CustomScanState);
	collector->node.methods = &collector_exec_methods;
	return (Node *) collector;
}

const CustomScanMethods slrq_collector_methods = {
	.CustomName = "Join Keys",
	.CreateCustomScanState = make_collector,
};

/* Appends the keys, and reports false if they are too many or cannot be evaluated. */
static bool
put_keys(StringInfo search, Collector *collector, int max_keys)
{
	read_ahead(collector);
	if (!collector->complete || list_length(collector->tuples) > max_keys)
		return false;
	pq_sendint32(search, list_length(collector->tuples));
	return slrq_put_bounds_of_rows(search, collector->bounds, collector->tuples);
}

/* Appends a search's join keys: whether it has any, and then their rows. */
void
slrq_put_join_keys(StringInfo search, EState *estate, const SlrqScanOptions *options, bool explain)
{
	Collector *collector = (Collector *) DatumGetPointer(estate->es_param_exec_vals[options->join_param].value);
	int start = search->len;

	pq_sendbyte(search, true);
	if (explain)
	{
		pq_sendint32(search, 1);
		slrq_put_bounds(search, collector->bounds, SLRQ_EVALUATE_EXPLAIN);
	}
	else if (!put_keys(search, collector, options->max_join_keys))
	{
		search->len = start;
		pq_sendbyte(search, false);
	}
}
