/*-------------------------------------------------------------------------
 *
 * type_change.c
 *	  Rewrites encrypted tables when a change to a type alters their stored form.
 *
 * An enum is stored as its label, and a composite value as its live fields.
 * So renaming a label or dropping a field, which costs a heap nothing, would
 * leave stored values unreadable.  Before such a change we start a read of each
 * table that uses the type, which keeps the old labels and fields.  After the
 * command, the rows of that read replace the table's rows.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/htup_details.h"
#include "access/table.h"
#include "access/xact.h"
#include "catalog/pg_depend.h"
#include "catalog/pg_type.h"
#include "commands/tablecmds.h"
#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "parser/parse_type.h"
#include "storage/ipc.h"
#include "storage/lmgr.h"
#include "utils/acl.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/snapmgr.h"
#include "utils/typcache.h"

#include "core.h"
#include "utility.h"

typedef struct Rewrite
{
	Relation rel;
	Snapshot snapshot;
	SlrqRead *rows;
} Rewrite;

/*
 * PostgreSQL does not lock a type to use it or to change it.  Without this lock,
 * a change would miss a table that a concurrent transaction is making.  The
 * sub-object keeps it apart from the lock that DROP TYPE takes.
 */
static void
lock_stored_form(Oid type, LOCKMODE mode)
{
	LockDatabaseObject(TypeRelationId, type, 1, mode);
}

static void
hold_type(Oid type)
{
	char category;

	if (type < FirstNormalObjectId)
		return;
	check_stack_depth();
	category = get_typtype(type);
	if (category == TYPTYPE_ENUM || category == TYPTYPE_COMPOSITE)
		lock_stored_form(type, RowExclusiveLock);

	if (category == TYPTYPE_COMPOSITE)
		slrq_hold_column_types(lookup_rowtype_tupdesc_copy(type, -1));
	else if (category == TYPTYPE_DOMAIN)
		hold_type(getBaseType(type));
	else if (category == TYPTYPE_RANGE)
		hold_type(get_range_subtype(type));
	else if (category == TYPTYPE_MULTIRANGE)
		hold_type(get_multirange_range(type));
	else
		hold_type(get_element_type(type));
}

/* A dropped column's type is InvalidOid. */
void
slrq_hold_column_types(TupleDesc columns)
{
	for (int i = 0; i < columns->natts; i++)
		hold_type(TupleDescAttr(columns, i)->atttypid);
}

/* Adds the encrypted tables that hold values of a type, at any depth, to a list. */
static List *
add_tables_using(List *relids, Oid type)
{
	Relation dependencies = table_open(DependRelationId, AccessShareLock);
	List *containers = NIL;
	ScanKeyData keys[2];
	SysScanDesc scan;
	ListCell *cell;

	check_stack_depth();
	ScanKeyInit(&keys[0], Anum_pg_depend_refclassid, BTEqualStrategyNumber, F_OIDEQ, ObjectIdGetDatum(TypeRelationId));
	ScanKeyInit(&keys[1], Anum_pg_depend_refobjid, BTEqualStrategyNumber, F_OIDEQ, ObjectIdGetDatum(type));
	scan = systable_beginscan(dependencies, DependReferenceIndexId, true, NULL, lengthof(keys), keys);
	for (HeapTuple tuple = systable_getnext(scan); tuple != NULL; tuple = systable_getnext(scan))
	{
		Form_pg_depend user = (Form_pg_depend) GETSTRUCT(tuple);
		bool is_column = user->classid == RelationRelationId && user->objsubid > 0;

		if (user->classid == TypeRelationId)
			containers = list_append_unique_oid(containers, user->objid);
		if (is_column && OidIsValid(get_rel_type_id(user->objid)))
			containers = list_append_unique_oid(containers, get_rel_type_id(user->objid));
		if (is_column && slrq_relid_is_encrypted(user->objid))
			relids = list_append_unique_oid(relids, user->objid);
	}
	systable_endscan(scan);
	table_close(dependencies, AccessShareLock);

	foreach(cell, containers)
		relids = add_tables_using(relids, lfirst_oid(cell));
	return relids;
}

static Rewrite *
find_rewrite(List *rewrites, Oid relid)
{
	ListCell *cell;

	foreach(cell, rewrites)
	{
		Rewrite *rewrite = lfirst(cell);

		if (RelationGetRelid(rewrite->rel) == relid)
			return rewrite;
	}
	return NULL;
}

static Rewrite *
begin_rewrite(Relation rel, Oid type)
{
	Rewrite *rewrite = palloc(sizeof(Rewrite));

	if (RELATION_IS_OTHER_TEMP(rel))
		ereport(ERROR,
				errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("cannot change type %s while another session's temporary encrypted table uses it", format_type_be(type)),
				errhint("Try again when that session has dropped table \"%s\".", RelationGetRelationName(rel)));
	CheckTableNotInUse(rel, "rewrite");

	rewrite->rel = rel;
	rewrite->snapshot = RegisterSnapshot(GetLatestSnapshot());
	rewrite->rows = slrq_prepare_read(rel, rewrite->snapshot, NULL, SLRQ_READ_FOR_REWRITE);

	/* The same command may also drop one of this table's own columns. */
	slrq_set_read_row_type(rewrite->rows, CreateTupleDescCopyConstr(RelationGetDescr(rel)));
	slrq_start_read(rewrite->rows, NULL);
	return rewrite;
}

static List *
begin_rewrites(List *rewrites, Oid type)
{
	List *relids;
	ListCell *cell;

	lock_stored_form(type, ShareLock);
	relids = add_tables_using(NIL, type);
	list_sort(relids, list_oid_cmp);
	foreach(cell, relids)
	{
		Relation rel;

		if (find_rewrite(rewrites, lfirst_oid(cell)) != NULL)
			continue;

		/* The table may have been dropped or decrypted while we waited for the lock. */
		rel = try_table_open(lfirst_oid(cell), AccessExclusiveLock);
		if (rel != NULL && slrq_is_encrypted(rel))
			rewrites = lappend(rewrites, begin_rewrite(rel, type));
		else if (rel != NULL)
			table_close(rel, NoLock);
	}
	return rewrites;
}

List *
slrq_before_renaming_label(List *rewrites, AlterEnumStmt *statement)
{
	Oid type = typenameTypeId(NULL, makeTypeNameFromNameList(statement->typeName));

	/* PostgreSQL is about to refuse the command, which must lock nothing. */
	if (!type_is_enum(type) || !RoleOwnsType(GetUserId(), type))
		return rewrites;
	return begin_rewrites(rewrites, type);
}

List *
slrq_before_dropping_field(List *rewrites, Oid relid)
{
	return begin_rewrites(rewrites, get_rel_type_id(relid));
}

void
slrq_refuse_dropping_field(Oid relid)
{
	Oid type = get_rel_type_id(relid);
	ListCell *cell;

	foreach(cell, add_tables_using(NIL, type))
	{
		bool is_temporary = get_rel_persistence(lfirst_oid(cell)) == RELPERSISTENCE_TEMP;

		/* The temporary tables of a session that has ended are all being dropped. */
		if (is_temporary && (proc_exit_inprogress || !slrq_has_proxy()))
			continue;
		ereport(ERROR,
				errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("cannot drop a field of type %s implicitly, because encrypted table \"%s\" uses that type",
					   format_type_be(type), get_rel_name(lfirst_oid(cell))),
				errhint("Drop the field, or the temporary object that it depends on, with a command."));
	}
}

static void
end_rewrite(Rewrite *rewrite)
{
	slrq_free_read(rewrite->rows);
	UnregisterSnapshot(rewrite->snapshot);
	table_close(rewrite->rel, NoLock);
}

List *
slrq_cancel_rewrite(List *rewrites, Oid relid)
{
	Rewrite *rewrite = find_rewrite(rewrites, relid);

	if (rewrite == NULL)
		return rewrites;
	end_rewrite(rewrite);
	return list_delete_ptr(rewrites, rewrite);
}

static void
describe_rewrite(void *argument)
{
	Rewrite *rewrite = argument;

	errcontext("rewriting encrypted table \"%s\" for a changed type", RelationGetRelationName(rewrite->rel));
}

void
slrq_finish_rewrites(List *rewrites)
{
	ErrorContextCallback context = {.previous = error_context_stack, .callback = describe_rewrite};
	ListCell *cell;

	foreach(cell, rewrites)
	{
		Rewrite *rewrite = lfirst(cell);

		context.arg = rewrite;
		error_context_stack = &context;
		CommandCounterIncrement();
		slrq_rewrite_table(rewrite->rel, rewrite->rows);
		slrq_check_keys(GetCurrentCommandId(false));
		error_context_stack = context.previous;
		end_rewrite(rewrite);
	}
}
