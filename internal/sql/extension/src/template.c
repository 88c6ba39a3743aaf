/*-------------------------------------------------------------------------
 *
 * template.c
 *	  The part of a search that is fixed at planning.
 *
 * A template holds conditions as SQL text with parameters, such as
 * "(o1 >= $1 AND o2 = ANY ($2))", and says what each operand oN is.  The proxy
 * caches the parsed text.  Its package search documents the fields.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "libpq/pqformat.h"
#include "mb/pg_wchar.h"
#include "utils/lsyscache.h"

#include "planner.h"

typedef struct Template
{
	List *columns;			 /* attribute numbers */
	StringInfoData operands; /* encoded */
	int operand_count;
	int parameter_count; /* of the condition that is being written */
} Template;

static void
collect_bounds(SlrqPredicate *predicate, SlrqBoundList *bounds)
{
	ListCell *cell;

	foreach(cell, predicate->terms)
		collect_bounds(lfirst(cell), bounds);
	if (predicate->bound == NULL)
		return;
	bounds->expressions = lappend(bounds->expressions, predicate->bound);
	bounds->types = lappend_oid(bounds->types, predicate->bound_type);
	bounds->arrays = lappend_int(bounds->arrays, predicate->quantifier != NULL);
}

/* Lists the bounds in the order in which the template numbers them. */
SlrqBoundList
slrq_list_bounds(SlrqPredicate *predicate)
{
	SlrqBoundList bounds = {NIL, NIL, NIL};

	if (predicate != NULL)
		collect_bounds(predicate, &bounds);
	return bounds;
}

/* Returns a column's place in the template, and adds the column if it is new. */
static int
place_column(Template *template, AttrNumber attnum)
{
	ListCell *cell;

	foreach(cell, template->columns)
	{
		if (lfirst_int(cell) == attnum)
			return foreach_current_index(cell);
	}
	template->columns = lappend_int(template->columns, attnum);
	return list_length(template->columns) - 1;
}

/* Adds an operand, and returns its number. */
static int
add_operand(Template *template, SlrqOperand *operand)
{
	StringInfo out = &template->operands;
	ListCell *cell;

	pq_sendint16(out, place_column(template, operand->attnum));
	pq_sendint32(out, list_length(operand->steps));
	foreach(cell, operand->steps)
	{
		SlrqStep *step = lfirst(cell);

		pq_sendbyte(out, step->kind);
		pq_sendint32(out, step->type);
		slrq_put_string(out, step->argument);
	}
	template->operand_count++;
	return template->operand_count;
}

static void
deparse_comparison(StringInfo text, Template *template, SlrqPredicate *comparison)
{
	appendStringInfo(text, "o%d %s", add_operand(template, comparison->operand), comparison->operator);
	if (comparison->bound == NULL)
		return;

	template->parameter_count++;
	if (comparison->quantifier != NULL)
		appendStringInfo(text, " %s ($%d)", comparison->quantifier, template->parameter_count);
	else
		appendStringInfo(text, " $%d", template->parameter_count);
}

static void
deparse(StringInfo text, Template *template, SlrqPredicate *predicate)
{
	ListCell *cell;

	if (predicate->kind == SLRQ_PREDICATE_COMPARISON)
	{
		deparse_comparison(text, template, predicate);
		return;
	}

	appendStringInfoChar(text, '(');
	foreach(cell, predicate->terms)
	{
		if (foreach_current_index(cell) > 0)
			appendStringInfoString(text, predicate->kind == SLRQ_PREDICATE_OR ? " OR " : " AND ");
		deparse(text, template, lfirst(cell));
	}
	appendStringInfoChar(text, ')');
}

/* Without a predicate the text is empty, which the proxy takes as true. */
static void
put_condition(StringInfo out, Template *template, SlrqPredicate *predicate)
{
	List *types = slrq_list_bounds(predicate).types;
	StringInfo text = makeStringInfo();
	ListCell *cell;

	template->parameter_count = 0;
	if (predicate != NULL)
		deparse(text, template, predicate);
	slrq_put_bytes(out, text->data, text->len);
	pq_sendint32(out, list_length(types));
	foreach(cell, types)
		pq_sendint32(out, lfirst_oid(cell));
}

/*
 * Encodes a scan's own condition and its join condition, either of which may
 * be NULL.  Sets ordering->place.
 */
StringInfo
slrq_make_template(Oid relid, SlrqPredicate *own, SlrqPredicate *join, SlrqOrdering *ordering)
{
	Template template = {0};
	StringInfo conditions = makeStringInfo();
	StringInfo out = makeStringInfo();
	ListCell *cell;

	initStringInfo(&template.operands);
	put_condition(conditions, &template, own);
	put_condition(conditions, &template, join);
	if (ordering->attnum != 0)
		ordering->place = place_column(&template, ordering->attnum);

	pq_sendint32(out, list_length(template.columns));
	foreach(cell, template.columns)
	{
		AttrNumber attnum = lfirst_int(cell);
		char *name = get_attname(relid, attnum, false);

		/* EXPLAIN prints the name beside values, which are in UTF-8. */
		name = pg_server_to_any(name, strlen(name), PG_UTF8);
		pq_sendint16(out, attnum);
		pq_sendint32(out, getBaseType(get_atttype(relid, attnum)));
		slrq_put_bytes(out, name, strlen(name));
	}
	pq_sendint32(out, template.operand_count);
	appendBinaryStringInfo(out, template.operands.data, template.operands.len);
	appendBinaryStringInfo(out, conditions->data, conditions->len);
	return out;
}
