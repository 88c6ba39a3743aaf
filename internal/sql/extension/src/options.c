/*-------------------------------------------------------------------------
 *
 * options.c
 *	  The options range_columns, bucket_size and leaf_size of a new table.
 *
 * PostgreSQL knows only the heap's options, so these are taken out of the
 * command before it runs, and applied after it.  None is kept in
 * pg_class.reloptions, because a dump must restore into plain PostgreSQL.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include <ctype.h>
#include <limits.h>

#include "access/htup_details.h"
#include "access/sysattr.h"
#include "access/table.h"
#include "access/xact.h"
#include "catalog/indexing.h"
#include "commands/defrem.h"
#include "nodes/makefuncs.h"
#include "parser/scansup.h"
#include "tcop/utility.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"
#include "utils/varlena.h"

#include "planner.h"
#include "utility.h"

/* These are the limits of the proxy's package slrq. */
#define MAX_RANGE_COLUMNS 6
#define MIN_BUCKET_SIZE 2
#define MAX_BUCKET_SIZE 256
#define MAX_LEAF_SIZE 8192

static char *
option_text(DefElem *option)
{
	return option->arg == NULL ? pstrdup("") : pstrdup(defGetString(option));
}

/* SplitIdentifierString() would take an expression such as a+b for a name. */
static bool
has_only_names(const char *list)
{
	bool quoted = false;

	for (const char *next = list; *next != '\0'; next++)
	{
		bool is_letter = isalnum((unsigned char) *next) || IS_HIGHBIT_SET(*next);

		if (*next == '"')
			quoted = !quoted;
		else if (!quoted && !is_letter && !scanner_isspace(*next) && strchr("_$,", *next) == NULL)
			return false;
	}
	return true;
}

static List *
parse_range_columns(DefElem *option)
{
	char *list = option_text(option);
	List *names = NIL;
	bool is_list = has_only_names(list) && SplitIdentifierString(list, ',', &names);

	if (!is_list || names == NIL)
		ereport(ERROR,
				errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("range_columns must be a list of column names"),
				errhint("Write USING slrq WITH (range_columns = 'price, volume')."));
	if (list_length(names) > MAX_RANGE_COLUMNS)
		ereport(ERROR,
				errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("range_columns may name at most %d columns", MAX_RANGE_COLUMNS));
	for (int i = 0; i < list_length(names); i++)
	{
		for (int j = 0; j < i; j++)
		{
			if (strcmp(list_nth(names, i), list_nth(names, j)) == 0)
				ereport(ERROR,
						errcode(ERRCODE_INVALID_PARAMETER_VALUE),
						errmsg("range_columns names \"%s\" more than once", (char *) list_nth(names, i)));
		}
	}
	return names;
}

static int
parse_size(DefElem *option)
{
	char *digits = option_text(option);
	char *end;
	long size = strtol(digits, &end, 10);

	if (*end != '\0' || size <= 0 || size > INT_MAX)
		ereport(ERROR,
				errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("%s must be a positive integer, not \"%s\"", option->defname, digits));
	return (int) size;
}

/* Only the proxy knows the default bucket size, so it checks the leaf size again at the commit. */
static void
check_sizes(const SlrqOptions *options)
{
	int bucket_size = options->bucket_size != 0 ? options->bucket_size : MIN_BUCKET_SIZE;

	if (bucket_size < MIN_BUCKET_SIZE || bucket_size > MAX_BUCKET_SIZE)
		ereport(ERROR,
				errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("the bucket size is %d to %d, not %d", MIN_BUCKET_SIZE, MAX_BUCKET_SIZE, bucket_size));
	if (options->leaf_size != 0 && (options->leaf_size < bucket_size || options->leaf_size > MAX_LEAF_SIZE))
		ereport(ERROR,
				errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("the leaf size is from the bucket size to %d, not %d", MAX_LEAF_SIZE, options->leaf_size));
}

static bool
is_option(DefElem *option, const char *name, bool seen)
{
	if (option->defnamespace != NULL || strcmp(option->defname, name) != 0)
		return false;
	if (seen)
		ereport(ERROR,
				errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("parameter \"%s\" specified more than once", name));
	return true;
}

List *
slrq_take_options(List *given, SlrqOptions *options)
{
	List *others = NIL;
	ListCell *cell;

	foreach(cell, given)
	{
		DefElem *option = lfirst_node(DefElem, cell);

		if (is_option(option, "range_columns", options->range_columns != NIL))
			options->range_columns = parse_range_columns(option);
		else if (is_option(option, "bucket_size", options->bucket_size != 0))
			options->bucket_size = parse_size(option);
		else if (is_option(option, "leaf_size", options->leaf_size != 0))
			options->leaf_size = parse_size(option);
		else
			others = lappend(others, option);
	}
	check_sizes(options);
	return others;
}

static IndexElem *
range_column(Oid relid, char *name)
{
	AttrNumber attnum = get_attnum(relid, name);
	IndexElem *column = makeNode(IndexElem);
	Oid type;

	if (attnum <= 0)
		ereport(ERROR,
				errcode(ERRCODE_UNDEFINED_COLUMN),
				errmsg("column \"%s\" named in range_columns does not exist", name));
	type = get_atttype(relid, attnum);
	if (!slrq_type_is_indexable(getBaseType(type)))
		ereport(ERROR,
				errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("column \"%s\" of type %s cannot be a range column", name, format_type_be(type)),
				errhint("A range column holds numbers, dates, times, booleans, UUIDs or text."));
	column->name = name;
	return column;
}

/* Runs the CREATE INDEX that range_columns is short for. */
static void
create_range_index(Oid relid, List *names, const char *query_text)
{
	Oid schema = get_rel_namespace(relid);
	IndexStmt *index = makeNode(IndexStmt);
	PlannedStmt *command = makeNode(PlannedStmt);
	ListCell *cell;

	index->relation = makeRangeVar(get_namespace_name(schema), get_rel_name(relid), -1);
	index->idxname = ChooseRelationName(index->relation->relname, NULL, "range_columns", schema, false);
	index->accessMethod = "btree";
	foreach(cell, names)
		index->indexParams = lappend(index->indexParams, range_column(relid, lfirst(cell)));

	command->commandType = CMD_UTILITY;
	command->utilityStmt = (Node *) index;
	command->stmt_location = -1;
	ProcessUtility(command, query_text, false, PROCESS_UTILITY_SUBCOMMAND, NULL, NULL, None_Receiver, NULL);
}

/*
 * Keeps the sizes as options of the system column tableoid, where
 * slrq.definition() finds them and pg_dump does not.  0 means the default.
 */
static void
record_sizes(Oid relid, const SlrqOptions *options)
{
	Datum sizes[] = {
		CStringGetTextDatum(psprintf("bucket_size=%d", options->bucket_size)),
		CStringGetTextDatum(psprintf("leaf_size=%d", options->leaf_size))};
	Datum value = PointerGetDatum(construct_array(sizes, lengthof(sizes), TEXTOID, -1, false, TYPALIGN_INT));
	int field = Anum_pg_attribute_attoptions;
	bool isnull = false;
	Relation attributes = table_open(AttributeRelationId, RowExclusiveLock);
	HeapTuple column = SearchSysCacheCopyAttNum(relid, TableOidAttributeNumber);

	if (!HeapTupleIsValid(column))
		elog(ERROR, "cache lookup failed for tableoid of relation %u", relid);
	column = heap_modify_tuple_by_cols(column, RelationGetDescr(attributes), 1, &field, &value, &isnull);
	CatalogTupleUpdate(attributes, &column->t_self, column);
	table_close(attributes, RowExclusiveLock);
	CommandCounterIncrement();
}

void
slrq_apply_options(Oid relid, const SlrqOptions *options, const char *query_text)
{
	if (options->bucket_size != 0 || options->leaf_size != 0)
	{
		if (get_rel_relkind(relid) == RELKIND_PARTITIONED_TABLE)
			ereport(ERROR,
					errcode(ERRCODE_WRONG_OBJECT_TYPE),
					errmsg("cannot specify bucket_size or leaf_size for a partitioned table"),
					errhint("Specify them for its leaf partitions instead."));
		record_sizes(relid, options);
	}
	if (options->range_columns != NIL)
		create_range_index(relid, options->range_columns, query_text);
}
