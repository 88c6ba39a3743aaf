/*-------------------------------------------------------------------------
 *
 * operands.c
 *	  The column's side of a comparison.
 *
 * An operand is a column, perhaps under built-in functions that keep its order.
 * Functions are identified by OID, so a user's function of the same name is
 * never mistaken for one.  The proxy works out what each function does to a
 * bound, and narrows nothing by a function that it does not understand.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/transam.h"
#include "catalog/pg_type.h"
#include "common/string.h"
#include "mb/pg_wchar.h"
#include "nodes/nodeFuncs.h"
#include "parser/parse_coerce.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/pg_locale.h"

#include "planner.h"

/* These are the kinds of step.  The proxy's package search has the same constants. */
#define STEP_CAST 'c'
#define STEP_ROUND 'r'
#define STEP_TRUNCATE 't'
#define STEP_ZONE 'z'
#define STEP_FIELD 'f'

/* This is the longest chain of functions that is followed. */
#define MAX_STEPS 8

/* A numeric's typmod holds the scale in 11 bits, of which this is the sign. */
#define NUMERIC_NEGATIVE_SCALE 0x400

/* The proxy's package sqltype makes keys of exactly these types. */
bool
slrq_type_is_indexable(Oid type)
{
	switch (type)
	{
		case INT2OID:
		case INT4OID:
		case INT8OID:
		case NUMERICOID:
		case FLOAT4OID:
		case FLOAT8OID:
		case DATEOID:
		case TIMESTAMPOID:
		case TIMESTAMPTZOID:
		case TIMEOID:
		case BOOLOID:
		case UUIDOID:
		case TEXTOID:
		case VARCHAROID:
		case BPCHAROID:
			return true;
		default:
			return false;
	}
}

/* Reports whether text is ordered as its keys are, which is by its bytes in UTF-8. */
bool
slrq_collation_orders_bytes(Oid collation)
{
	return OidIsValid(collation) && GetDatabaseEncoding() == PG_UTF8 && CollationIsC(collation);
}

static Const *
constant_argument(FuncExpr *call, int place)
{
	Node *argument = list_nth(call->args, place);

	if (!IsA(argument, Const) || ((Const *) argument)->constisnull)
		return NULL;
	return (Const *) argument;
}

/* Reads a call such as date_trunc('day', column), and returns the inner argument. */
static Node *
read_named_step(FuncExpr *call, char kind, SlrqStep *step)
{
	Const *name = constant_argument(call, 0);

	if (name == NULL)
		return NULL;
	step->kind = kind;
	step->argument = TextDatumGetCString(name->constvalue);
	return pg_is_ascii(step->argument) ? lsecond(call->args) : NULL;
}

/* Reads a cast such as column::numeric(8,2), which moves a value by less than 1. */
static Node *
read_rounding_step(FuncExpr *call, SlrqStep *step)
{
	Const *typmod = constant_argument(call, 1);

	if (typmod == NULL)
		return NULL;
	if (call->funcresulttype == NUMERICOID &&
		((DatumGetInt32(typmod->constvalue) - VARHDRSZ) & NUMERIC_NEGATIVE_SCALE) != 0)
		return NULL;
	step->kind = STEP_ROUND;
	return linitial(call->args);
}

/* Reads a built-in cast between types of one category. */
static Node *
read_cast_step(FuncExpr *call, SlrqStep *step)
{
	Oid source;
	Oid function;

	if (call->funcid >= FirstGenbkiObjectId || list_length(call->args) != 1)
		return NULL;
	source = getBaseType(exprType(linitial(call->args)));
	if (TypeCategory(source) != TypeCategory(call->funcresulttype))
		return NULL;
	if (find_coercion_pathway(call->funcresulttype, source, COERCION_EXPLICIT, &function) != COERCION_PATH_FUNC)
		return NULL;
	step->kind = STEP_CAST;
	return function == call->funcid ? linitial(call->args) : NULL;
}

/* Describes a call as a step and returns its inner argument, or returns NULL. */
static Node *
read_call(FuncExpr *call, SlrqStep *step)
{
	switch (call->funcid)
	{
		case F_DATE_TRUNC_TEXT_TIMESTAMP:
		case F_DATE_TRUNC_TEXT_TIMESTAMPTZ:
			return read_named_step(call, STEP_TRUNCATE, step);
		case F_TIMEZONE_TEXT_TIMESTAMP:
		case F_TIMEZONE_TEXT_TIMESTAMPTZ:
			return read_named_step(call, STEP_ZONE, step);
		case F_EXTRACT_TEXT_DATE:
		case F_EXTRACT_TEXT_TIMESTAMP:
		case F_EXTRACT_TEXT_TIMESTAMPTZ:
		case F_DATE_PART_TEXT_DATE:
		case F_DATE_PART_TEXT_TIMESTAMP:
		case F_DATE_PART_TEXT_TIMESTAMPTZ:
			return read_named_step(call, STEP_FIELD, step);
		case F_NUMERIC_NUMERIC_INT4:
		case F_TIMESTAMP_TIMESTAMP_INT4:
		case F_TIMESTAMPTZ_TIMESTAMPTZ_INT4:
			return read_rounding_step(call, step);
		default:
			return read_cast_step(call, step);
	}
}

/* Returns the operand that an expression is, or NULL if it is not an operand of rel. */
SlrqOperand *
slrq_read_operand(RelOptInfo *rel, Node *expression)
{
	List *steps = NIL;
	SlrqOperand *operand;
	Var *column;

	while (!IsA(expression, Var))
	{
		SlrqStep *step = palloc0(sizeof(SlrqStep));

		step->type = getBaseType(exprType(expression));
		step->kind = STEP_CAST;
		step->argument = "";
		if (IsA(expression, RelabelType))
			expression = (Node *) ((RelabelType *) expression)->arg;
		else if (IsA(expression, FuncExpr))
			expression = read_call((FuncExpr *) expression, step);
		else
			return NULL;

		if (expression == NULL || !slrq_type_is_indexable(step->type) || list_length(steps) == MAX_STEPS)
			return NULL;
		/* A change of domain or of collation leaves the value as it is. */
		if (step->kind != STEP_CAST || step->type != getBaseType(exprType(expression)))
			steps = lcons(step, steps);
	}

	column = (Var *) expression;
	if ((Index) column->varno != rel->relid || column->varlevelsup != 0 || column->varattno <= 0 ||
		!slrq_type_is_indexable(getBaseType(column->vartype)))
		return NULL;

	operand = palloc(sizeof(SlrqOperand));
	operand->attnum = column->varattno;
	operand->steps = steps;
	return operand;
}
