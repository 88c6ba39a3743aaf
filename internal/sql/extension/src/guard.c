/*-------------------------------------------------------------------------
 *
 * guard.c
 *	  Evaluating what PostgreSQL itself might never evaluate.
 *
 * In "id < 0 AND price > 1 / (SELECT 0)", PostgreSQL raises no error unless a
 * row has a negative id.  A scan needs the bound before it has any row, so it
 * evaluates the bound in a subtransaction and puts the error off.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/xact.h"
#include "executor/executor.h"
#include "executor/nodeSubplan.h"
#include "nodes/nodeFuncs.h"
#include "utils/resowner.h"

#include "planner.h"

/* This node takes the place of a sub-select that has failed. */
typedef struct FailedPlan
{
	PlanState node;
	ErrorData *error;
} FailedPlan;

/* Reports whether an error is about the session or the system, and not about a value. */
static bool
must_be_raised_now(ErrorData *error)
{
	switch (ERRCODE_TO_CATEGORY(error->sqlerrcode))
	{
		case ERRCODE_CONNECTION_EXCEPTION:
		case ERRCODE_TRANSACTION_ROLLBACK:
		case ERRCODE_INSUFFICIENT_RESOURCES:
		case ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE:
		case ERRCODE_OPERATOR_INTERVENTION:
		case ERRCODE_SYSTEM_ERROR:
		case ERRCODE_INTERNAL_ERROR:
			return true;
		default:
			return false;
	}
}

/*
 * Runs a function in a subtransaction, and returns its error or NULL.  With
 * keeps_resources, what the function acquires belongs to the statement, as the
 * buffer pins of the statement's own plan nodes must.
 */
static ErrorData *
catch_error(void (*function)(void *), void *argument, bool keeps_resources)
{
	MemoryContext memory = CurrentMemoryContext;
	ResourceOwner owner = CurrentResourceOwner;
	ErrorData *volatile error = NULL;

	BeginInternalSubTransaction(NULL);
	MemoryContextSwitchTo(memory);
	if (keeps_resources)
		CurrentResourceOwner = owner;

	PG_TRY();
	{
		function(argument);
		ReleaseCurrentSubTransaction();
	}
	PG_CATCH();
	{
		MemoryContextSwitchTo(memory);
		error = CopyErrorData();
		FlushErrorState();
		RollbackAndReleaseCurrentSubTransaction();
	}
	PG_END_TRY();

	MemoryContextSwitchTo(memory);
	CurrentResourceOwner = owner;
	if (error != NULL && must_be_raised_now(error))
		ReThrowError(error);
	return error;
}

/* Runs a function, and reports whether it succeeded. */
bool
slrq_try(void (*function)(void *), void *argument)
{
	ErrorData *error;

	/* A parallel query cannot start a subtransaction. */
	if (IsInParallelMode())
		return false;
	error = catch_error(function, argument, false);
	if (error == NULL)
		return true;
	FreeErrorData(error);
	return false;
}

static TupleTableSlot *
raise_saved_error(PlanState *node)
{
	ReThrowError(((FailedPlan *) node)->error);
}

static bool
reads_with_query(PlanState *node, void *unused)
{
	return IsA(node, CteScanState) || planstate_tree_walker(node, reads_with_query, NULL);
}

/* EXPLAIN ANALYZE refuses a node whose timer is still running. */
static bool
stop_timers(PlanState *node, void *unused)
{
	if (node->instrument != NULL)
		INSTR_TIME_SET_ZERO(node->instrument->starttime);
	return planstate_tree_walker(node, stop_timers, NULL);
}

/*
 * A plan that has failed cannot run again.  Makes each later use of the
 * sub-select's result raise the same error.
 */
static void
replace_by_error(EState *estate, SubPlanState *subplan, ErrorData *error)
{
	SubPlanState *copy = palloc(sizeof(SubPlanState));
	FailedPlan *failed = palloc0(sizeof(FailedPlan));
	ListCell *cell;

	stop_timers(subplan->planstate, NULL);
	failed->node.state = estate;
	failed->node.ExecProcNode = raise_saved_error;
	failed->error = error;
	*copy = *subplan;
	copy->planstate = &failed->node;
	foreach(cell, subplan->subplan->setParam)
		estate->es_param_exec_vals[lfirst_int(cell)].execPlan = copy;
}

static void
run_initplan(void *argument)
{
	SubPlanState *subplan = argument;

	ExecSetParamPlan(subplan, GetPerTupleExprContext(subplan->planstate->state));
}

/* Makes sure that a PARAM_EXEC has its value, and reports false if its sub-select fails. */
bool
slrq_try_initplan(EState *estate, int param)
{
	SubPlanState *subplan = estate->es_param_exec_vals[param].execPlan;
	ScanDirection direction = estate->es_direction;
	MemoryContext previous;
	ErrorData *error;

	if (subplan == NULL)
		return true;
	if (subplan->planstate->ExecProcNode == raise_saved_error || IsInParallelMode())
		return false;

	/*
	 * A sub-select that shares state with the rest of the plan cannot be set
	 * aside after an error.  It runs unguarded, as it would for an index scan.
	 */
	if (!bms_is_empty(subplan->planstate->plan->extParam) || reads_with_query(subplan->planstate, NULL))
	{
		run_initplan(subplan);
		return true;
	}

	previous = MemoryContextSwitchTo(estate->es_query_cxt);
	error = catch_error(run_initplan, subplan, true);
	if (error != NULL)
	{
		estate->es_direction = direction;
		replace_by_error(estate, subplan, error);
	}
	MemoryContextSwitchTo(previous);
	return error == NULL;
}
