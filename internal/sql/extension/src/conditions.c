/*-------------------------------------------------------------------------
 *
 * conditions.c
 *	  The clauses that can narrow a read.
 *
 * Each clause is weakened to comparisons between an operand and a bound, joined
 * by AND and OR.  A part that is not understood counts as true, so the result
 * holds for every row that satisfies the clause.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/stratnum.h"
#include "access/transam.h"
#include "catalog/pg_type.h"
#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
#include "optimizer/restrictinfo.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/typcache.h"

#include "planner.h"

/* The table whose clauses are read. */
typedef struct Reader
{
	PlannerInfo *root;
	RelOptInfo *rel;
} Reader;

static const char *const operator_names[] = {
	[BTLessStrategyNumber] = "<",
	[BTLessEqualStrategyNumber] = "<=",
	[BTEqualStrategyNumber] = "=",
	[BTGreaterEqualStrategyNumber] = ">=",
	[BTGreaterStrategyNumber] = ">",
};

static SlrqPredicate *read_predicate(Reader *reader, Node *clause);

/*
 * Reports whether running a sub-select early could have a side effect.  The
 * sub-selects and WITH queries that it uses were planned before it.
 */
static bool
subplan_has_effects(PlannerInfo *root, SubPlan *subplan)
{
	for (int i = 0; i < subplan->plan_id; i++)
	{
		PlannerInfo *subroot = list_nth(root->glob->subroots, i);

		if (subroot == NULL)
			continue;
		if (subroot->parse->commandType != CMD_SELECT || subroot->parse->rowMarks != NIL ||
			contain_volatile_functions((Node *) subroot->parse))
			return true;
	}
	return false;
}

static bool
uses_initplan_with_effects(Node *node, void *root)
{
	if (node == NULL)
		return false;
	if (!IsA(node, Param) || ((Param *) node)->paramkind != PARAM_EXEC)
		return expression_tree_walker(node, uses_initplan_with_effects, root);

	for (PlannerInfo *level = root; level != NULL; level = level->parent_root)
	{
		ListCell *cell;

		foreach(cell, level->init_plans)
		{
			SubPlan *subplan = lfirst(cell);

			if (list_member_int(subplan->setParam, ((Param *) node)->paramid))
				return subplan_has_effects(root, subplan);
		}
	}
	return false;
}

/* Reports whether an expression has one value throughout a scan, and no side effect. */
static bool
is_bound(Reader *reader, Node *expression)
{
	return !bms_is_member(reader->rel->relid, pull_varnos(reader->root, expression)) &&
		   !contain_volatile_functions(expression) &&
		   !contain_subplans(expression) &&
		   !uses_initplan_with_effects(expression, reader->root);
}

/*
 * Returns the btree strategy of a built-in comparison that agrees with the
 * order of the keys, or else InvalidStrategy.  type is the operand's.
 */
static int
comparison_strategy(Oid operator, Oid type, Oid collation)
{
	TypeCacheEntry *entry;
	int strategy;

	if (operator>= FirstGenbkiObjectId || !slrq_type_is_indexable(type))
		return InvalidStrategy;
	entry = lookup_type_cache(type, TYPECACHE_BTREE_OPFAMILY);
	strategy = get_op_opfamily_strategy(operator, entry->btree_opf);

	if (!type_is_collatable(type))
		return strategy;
	if (strategy == BTEqualStrategyNumber && OidIsValid(collation) && get_collation_isdeterministic(collation))
		return strategy;
	return slrq_collation_orders_bytes(collation) ? strategy : InvalidStrategy;
}

static SlrqPredicate *
make_comparison(SlrqOperand *operand, const char *operator)
{
	SlrqPredicate *comparison;

	if (operand == NULL)
		return NULL;
	comparison = palloc0(sizeof(SlrqPredicate));
	comparison->kind = SLRQ_PREDICATE_COMPARISON;
	comparison->operand = operand;
	comparison->operator= operator;
	return comparison;
}

/* Reads "left operator right" with the operand on the left. */
static SlrqPredicate *
read_comparison(Reader *reader, Oid operator, Oid collation, Node *left, Node *right, const char *quantifier)
{
	SlrqOperand *operand = slrq_read_operand(reader->rel, left);
	SlrqPredicate *comparison;
	Oid left_type;
	Oid right_type;
	int strategy;

	if (operand == NULL || !OidIsValid(operator) || !is_bound(reader, right))
		return NULL;
	op_input_types(operator, & left_type, &right_type);
	strategy = comparison_strategy(operator, left_type, collation);
	if (strategy == InvalidStrategy)
		return NULL;

	/* Policies often compare a column with current_user, which is a name. */
	if (right_type == NAMEOID && quantifier == NULL)
	{
		right = (Node *) makeFuncExpr(F_TEXT_NAME, TEXTOID, list_make1(right), collation, collation, COERCE_IMPLICIT_CAST);
		right_type = TEXTOID;
	}
	if (!slrq_type_is_indexable(right_type))
		return NULL;

	comparison = make_comparison(operand, operator_names[strategy]);
	comparison->quantifier = quantifier;
	comparison->bound = (Expr *) right;
	comparison->bound_type = right_type;
	return comparison;
}

static SlrqPredicate *
read_either_way(Reader *reader, Oid operator, Oid collation, Node *left, Node *right)
{
	SlrqPredicate *comparison = read_comparison(reader, operator, collation, left, right, NULL);

	if (comparison != NULL)
		return comparison;
	return read_comparison(reader, get_commutator(operator), collation, right, left, NULL);
}

static SlrqPredicate *
read_operator(Reader *reader, OpExpr *call)
{
	if (list_length(call->args) != 2)
		return NULL;
	return read_either_way(reader, call->opno, call->inputcollid, linitial(call->args), lsecond(call->args));
}

/* (a, b) > (x, y) implies a >= x. */
static SlrqPredicate *
read_row_comparison(Reader *reader, RowCompareExpr *row)
{
	SlrqPredicate *first = read_either_way(reader, linitial_oid(row->opnos), linitial_oid(row->inputcollids),
										   linitial(row->largs), linitial(row->rargs));

	if (first == NULL)
		return NULL;
	first->operator= first->operator[0] == '<' ? "<=" : ">=";
	return first;
}

/* The planner has already moved NOT inward wherever an operator has a negator. */
static SlrqPredicate *
read_negation(Reader *reader, Node *negated)
{
	SlrqPredicate *equality;

	if (!IsA(negated, DistinctExpr))
		return make_comparison(slrq_read_operand(reader->rel, negated), "IS FALSE");

	equality = read_operator(reader, (OpExpr *) negated);
	if (equality == NULL || strcmp(equality->operator, "=") != 0)
		return NULL;
	equality->operator= "IS NOT DISTINCT FROM";
	return equality;
}

static SlrqPredicate *
read_boolean_test(Reader *reader, BooleanTest *test)
{
	SlrqOperand *operand = slrq_read_operand(reader->rel, (Node *) test->arg);

	switch (test->booltesttype)
	{
		case IS_TRUE:
			return make_comparison(operand, "IS TRUE");
		case IS_FALSE:
			return make_comparison(operand, "IS FALSE");
		case IS_UNKNOWN:
			return make_comparison(operand, "IS NULL");
		default:
			return NULL;
	}
}

static SlrqPredicate *
join_terms(SlrqPredicateKind kind, List *terms)
{
	SlrqPredicate *predicate;

	if (list_length(terms) <= 1)
		return terms == NIL ? NULL : linitial(terms);
	predicate = palloc0(sizeof(SlrqPredicate));
	predicate->kind = kind;
	predicate->terms = terms;
	return predicate;
}

static SlrqPredicate *
read_boolean(Reader *reader, BoolExpr *clause)
{
	List *terms = NIL;
	ListCell *cell;

	if (clause->boolop == NOT_EXPR)
		return read_negation(reader, linitial(clause->args));

	foreach(cell, clause->args)
	{
		SlrqPredicate *term = read_predicate(reader, lfirst(cell));

		if (term != NULL)
			terms = lappend(terms, term);
		else if (clause->boolop == OR_EXPR)
			return NULL;
	}
	return join_terms(clause->boolop == OR_EXPR ? SLRQ_PREDICATE_OR : SLRQ_PREDICATE_AND, terms);
}

/* Returns NULL if the clause says nothing that the proxy can use. */
static SlrqPredicate *
read_predicate(Reader *reader, Node *clause)
{
	check_stack_depth();
	switch (nodeTag(clause))
	{
		case T_BoolExpr:
			return read_boolean(reader, (BoolExpr *) clause);
		case T_OpExpr:
			return read_operator(reader, (OpExpr *) clause);
		case T_RowCompareExpr:
			return read_row_comparison(reader, (RowCompareExpr *) clause);
		case T_BooleanTest:
			return read_boolean_test(reader, (BooleanTest *) clause);
		case T_ScalarArrayOpExpr:
		{
			ScalarArrayOpExpr *call = (ScalarArrayOpExpr *) clause;

			return read_comparison(reader, call->opno, call->inputcollid, linitial(call->args),
								   lsecond(call->args), call->useOr ? "ANY" : "ALL");
		}
		case T_NullTest:
			if (((NullTest *) clause)->nulltesttype != IS_NULL)
				return NULL;
			return make_comparison(slrq_read_operand(reader->rel, (Node *) ((NullTest *) clause)->arg), "IS NULL");
		default:
			return make_comparison(slrq_read_operand(reader->rel, clause), "IS TRUE");
	}
}

/*
 * Returns what a clause says about the rows of rel, or NULL.
 *
 * The proxy applies a predicate before row security and before the conditions
 * of a barrier view.  As for an index scan, only a leakproof clause may go first.
 */
SlrqPredicate *
slrq_read_clause(PlannerInfo *root, RelOptInfo *rel, RestrictInfo *clause)
{
	Reader reader = {root, rel};

	if (clause->pseudoconstant || !restriction_is_securely_promotable(clause, rel))
		return NULL;
	return read_predicate(&reader, (Node *) clause->clause);
}

/* Returns what a list of RestrictInfos says, or NULL. */
SlrqPredicate *
slrq_read_clauses(PlannerInfo *root, RelOptInfo *rel, List *clauses)
{
	List *terms = NIL;
	ListCell *cell;

	foreach(cell, clauses)
	{
		SlrqPredicate *term = slrq_read_clause(root, rel, lfirst(cell));

		if (term != NULL)
			terms = lappend(terms, term);
	}
	return join_terms(SLRQ_PREDICATE_AND, terms);
}

/* Returns the columns of an index by which a predicate narrows it, or NULL. */
Bitmapset *
slrq_narrowed_columns(SlrqPredicate *predicate, Bitmapset *columns)
{
	Bitmapset *narrowed = NULL;
	ListCell *cell;

	if (predicate == NULL)
		return NULL;
	if (predicate->kind == SLRQ_PREDICATE_COMPARISON)
	{
		AttrNumber attnum = predicate->operand->attnum;

		return bms_is_member(attnum, columns) ? bms_make_singleton(attnum) : NULL;
	}

	foreach(cell, predicate->terms)
	{
		Bitmapset *by_term = slrq_narrowed_columns(lfirst(cell), columns);

		if (by_term == NULL && predicate->kind == SLRQ_PREDICATE_OR)
			return NULL;
		narrowed = bms_add_members(narrowed, by_term);
	}
	return narrowed;
}
