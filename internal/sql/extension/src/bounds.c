/*-------------------------------------------------------------------------
 *
 * bounds.c
 *	  Evaluating the bounds of a search.
 *
 * Bounds are evaluated before the first row is read, which is earlier than
 * PostgreSQL would evaluate them, if it did at all.  So a bound that fails only
 * narrows nothing.  The scan's own conditions raise the error when a row gets
 * that far.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/transam.h"
#include "executor/executor.h"
#include "libpq/pqformat.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "planner.h"

/* The proxy's package search explains the states, and has them in this order. */
typedef enum BoundState
{
	BOUND_SHOWN,
	BOUND_HIDDEN,
	BOUND_UNKNOWN,
	BOUND_PENDING
} BoundState;

typedef struct Bound
{
	ExprState *expression;
	SlrqCodec *codec;
	bool is_array;
	bool may_fail;
	bool from_rows;	   /* it uses a column or a sub-select */
	bool from_client;  /* it uses a statement's parameter */
	bool is_private;   /* it calls a function that the role cannot name */
	List *exec_params; /* some may stand for a sub-select that has not run */
} Bound;

struct SlrqBounds
{
	ExprContext *context;
	TupleTableSlot *slot; /* for slrq_put_bounds_of_rows() */
	int count;
	Bound *items;
};

/* The arguments of a function that runs under slrq_try(). */
typedef struct Work
{
	StringInfo search;
	SlrqBounds *bounds;
	Bound *bound;
	List *tuples;
} Work;

/* A policy or a view may call a function in a schema that is closed to the role. */
static bool
is_private_function(Oid function, void *unused)
{
	Datum schema;

	if (function < FirstNormalObjectId)
		return false;
	schema = ObjectIdGetDatum(get_func_namespace(function));
	return !DatumGetBool(DirectFunctionCall2(has_schema_privilege_id, schema, CStringGetTextDatum("USAGE")));
}

static bool
inspect_bound(Node *node, void *argument)
{
	Bound *bound = argument;

	if (node == NULL)
		return false;
	if (check_functions_in_node(node, is_private_function, NULL))
		bound->is_private = true;
	switch (nodeTag(node))
	{
		case T_List:
		case T_Const:
		case T_RelabelType:
		case T_SQLValueFunction:
			break;
		case T_Var:
			bound->from_rows = true;
			break;
		case T_Param:
			if (((Param *) node)->paramkind == PARAM_EXTERN)
				bound->from_client = true;
			else
			{
				bound->from_rows = true;
				bound->exec_params = lappend_int(bound->exec_params, ((Param *) node)->paramid);
			}
			break;
		case T_FuncExpr:
			/* A leakproof function raises no error that depends on its arguments. */
			if (((FuncExpr *) node)->args == NIL || !get_func_leakproof(((FuncExpr *) node)->funcid))
				bound->may_fail = true;
			break;
		default:
			bound->may_fail = true;
			break;
	}
	return expression_tree_walker(node, inspect_bound, argument);
}

/* The three lists are those of a SlrqBoundList. */
SlrqBounds *
slrq_prepare_bounds(PlanState *node, List *expressions, List *types, List *arrays)
{
	SlrqBounds *bounds = palloc0(sizeof(SlrqBounds));

	bounds->context = CreateExprContext(node->state);
	bounds->slot = ExecInitExtraTupleSlot(node->state, node->scandesc, &TTSOpsVirtual);
	bounds->count = list_length(expressions);
	bounds->items = palloc0(bounds->count * sizeof(Bound));
	for (int i = 0; i < bounds->count; i++)
	{
		Bound *bound = &bounds->items[i];

		bound->expression = ExecInitExpr(list_nth(expressions, i), node);
		bound->codec = slrq_make_codec(list_nth_oid(types, i), false);
		bound->is_array = list_nth_int(arrays, i);
		inspect_bound(list_nth(expressions, i), bound);
	}
	return bounds;
}

static void
put_elements(StringInfo search, SlrqCodec *codec, ArrayType *array)
{
	ArrayIterator iterator = array_create_iterator(array, 0, NULL);
	Datum element;
	bool isnull;

	pq_sendint32(search, ArrayGetNItems(ARR_NDIM(array), ARR_DIMS(array)));
	while (array_iterate(iterator, &element, &isnull))
		slrq_put_value(search, codec, element, isnull);
}

/* A NULL array is sent as one NULL element, which matches no row under ANY or ALL. */
static void
put_value(void *argument)
{
	Work *work = argument;
	Bound *bound = work->bound;
	MemoryContext previous = MemoryContextSwitchTo(work->bounds->context->ecxt_per_tuple_memory);
	bool isnull;
	Datum value = ExecEvalExpr(bound->expression, work->bounds->context, &isnull);

	pq_sendbyte(work->search, bound->from_rows || bound->is_private ? BOUND_HIDDEN : BOUND_SHOWN);
	if (bound->is_array && !isnull)
		put_elements(work->search, bound->codec, DatumGetArrayTypeP(value));
	else
	{
		pq_sendint32(work->search, 1);
		slrq_put_value(work->search, bound->codec, value, isnull);
	}
	MemoryContextSwitchTo(previous);
	ResetExprContext(work->bounds->context);
}

static void
put_no_value(StringInfo search, BoundState state)
{
	pq_sendbyte(search, state);
	pq_sendint32(search, 0);
}

/* Runs the sub-selects that a bound uses, and reports whether they all succeeded. */
static bool
run_initplans(EState *estate, Bound *bound)
{
	ListCell *cell;

	foreach(cell, bound->exec_params)
	{
		if (!slrq_try_initplan(estate, lfirst_int(cell)))
			return false;
	}
	return true;
}

static bool
try_put_value(StringInfo search, SlrqBounds *bounds, Bound *bound)
{
	Work work = {search, bounds, bound, NIL};
	int start = search->len;

	if (!run_initplans(bounds->context->ecxt_estate, bound))
		return false;
	if (!bound->may_fail)
	{
		put_value(&work);
		return true;
	}
	if (slrq_try(put_value, &work))
		return true;
	search->len = start;
	return false;
}

/* Appends each bound's state and value. */
void
slrq_put_bounds(StringInfo search, SlrqBounds *bounds, SlrqEvaluation evaluation)
{
	/* EXPLAIN (GENERIC_PLAN) has no values for the statement's parameters. */
	bool has_parameters = bounds->context->ecxt_param_list_info != NULL;

	for (int i = 0; i < bounds->count; i++)
	{
		Bound *bound = &bounds->items[i];
		bool skipped = (bound->from_rows && evaluation != SLRQ_EVALUATE_ALL) || (bound->from_client && !has_parameters);

		if (skipped)
			put_no_value(search, evaluation == SLRQ_EVALUATE_EXPLAIN ? BOUND_PENDING : BOUND_UNKNOWN);
		else if (!try_put_value(search, bounds, bound))
			put_no_value(search, BOUND_UNKNOWN);
	}
}

static void
put_rows(void *argument)
{
	Work *work = argument;
	SlrqBounds *bounds = work->bounds;
	ListCell *cell;

	bounds->context->ecxt_scantuple = bounds->slot;
	foreach(cell, work->tuples)
	{
		CHECK_FOR_INTERRUPTS();
		ExecForceStoreMinimalTuple(lfirst(cell), bounds->slot, false);
		for (int i = 0; i < bounds->count; i++)
		{
			work->bound = &bounds->items[i];
			put_value(work);
		}
	}
}

/*
 * Appends the bounds once for each of a list of MinimalTuples.  Reports false
 * if any evaluation fails, and the caller must then discard what was appended.
 */
bool
slrq_put_bounds_of_rows(StringInfo search, SlrqBounds *bounds, List *tuples)
{
	Work work = {search, bounds, NULL, tuples};
	bool may_fail = false;

	for (int i = 0; i < bounds->count; i++)
	{
		if (!run_initplans(bounds->context->ecxt_estate, &bounds->items[i]))
			return false;
		may_fail = may_fail || bounds->items[i].may_fail;
	}
	if (may_fail)
		return slrq_try(put_rows, &work);
	put_rows(&work);
	return true;
}
