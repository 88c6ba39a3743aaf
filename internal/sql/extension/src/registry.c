/*-------------------------------------------------------------------------
 *
 * registry.c
 *	  The table slrq.registry, which links each encrypted table to the table
 *	  that the DSP stores.
 *
 * The registry is read and written like a system catalog, without the
 * executor.  So neither the user's privileges nor the transaction's snapshot,
 * isolation level or read-only mode have any effect on it.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/htup_details.h"
#include "access/table.h"
#include "access/xact.h"
#include "catalog/indexing.h"
#include "catalog/pg_class.h"
#include "catalog/pg_namespace.h"
#include "fmgr.h"
#include "miscadmin.h"
#include "storage/lock.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/snapmgr.h"
#include "utils/syscache.h"

#include "registry.h"

/* The columns of slrq.registry, as in the proxy's script objects.sql. */
enum
{
	REGISTRY_RELID = 1,
	REGISTRY_TABLE_ID,
	REGISTRY_META,
	REGISTRY_DEFINITION,
	REGISTRY_DEPARTED,
	REGISTRY_SET_ASIDE,
	REGISTRY_COLUMNS = REGISTRY_SET_ASIDE
};

/* The key of the advisory lock that the proxy calls catalog.Lock. */
#define CATALOG_LOCK_KEY 1936486001

PG_FUNCTION_INFO_V1(slrq_report);

void
slrq_init_registry(void)
{
	slrq_init_maintenance();
	slrq_init_changes();
	slrq_init_distrust();
}

void
slrq_lock_catalog(void)
{
	DirectFunctionCall1(pg_advisory_xact_lock_shared_int8, Int64GetDatum(CATALOG_LOCK_KEY));
}

Oid
slrq_registry_oid(void)
{
	HeapTuple tuple = SearchSysCache1(NAMESPACENAME, CStringGetDatum("slrq"));
	Oid namespace;
	Oid owner;

	if (!HeapTupleIsValid(tuple))
		return InvalidOid;
	namespace = ((Form_pg_namespace) GETSTRUCT(tuple))->oid;
	owner = ((Form_pg_namespace) GETSTRUCT(tuple))->nspowner;
	ReleaseSysCache(tuple);

	/* In a database that the proxy does not serve, anyone may use the name. */
	if (!superuser_arg(owner))
		return InvalidOid;
	return get_relname_relid("registry", namespace);
}

static Relation
open_registry(LOCKMODE lockmode)
{
	Oid relid = slrq_registry_oid();
	Relation registry;

	if (!OidIsValid(relid))
		ereport(ERROR,
				(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				 errmsg("the table slrq.registry is missing, or its schema does not belong to a superuser"),
				 errhint("Use encrypted tables in the database that the proxy serves.")));
	registry = table_open(relid, lockmode);
	if (RelationGetNumberOfAttributes(registry) != REGISTRY_COLUMNS)
		ereport(ERROR,
				(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				 errmsg("the schema slrq belongs to another release of pgslrq"),
				 errhint("Start the proxy again.")));
	return registry;
}

/*
 * Returns a copy of a table's row, or NULL.
 *
 * SnapshotSelf sees the newest committed version, and takes no predicate lock.
 * It can miss a row whose update commits during the scan, hence the second
 * scan.
 */
static HeapTuple
find_row(Relation registry, Oid relid)
{
	Oid index = get_relname_relid("registry_relid_key", RelationGetNamespace(registry));
	HeapTuple row = NULL;

	for (int attempt = 0; attempt < 2 && row == NULL; attempt++)
	{
		ScanKeyData key;
		SysScanDesc scan;

		ScanKeyInit(&key, REGISTRY_RELID, BTEqualStrategyNumber, F_OIDEQ, ObjectIdGetDatum(relid));
		scan = systable_beginscan(registry, index, OidIsValid(index), SnapshotSelf, 1, &key);
		row = heap_copytuple(systable_getnext(scan));
		systable_endscan(scan);
	}
	return row;
}

SlrqRegistration *
slrq_read_registration(Oid relid, bool *set_aside)
{
	Relation registry = open_registry(AccessShareLock);
	SlrqRegistration *registration = NULL;

	/* Values in the TOAST table can be read only while a snapshot is held. */
	Snapshot snapshot = RegisterSnapshot(GetCatalogSnapshot(RelationRelationId));
	HeapTuple row = find_row(registry, relid);

	*set_aside = false;
	if (row != NULL)
	{
		Datum values[REGISTRY_COLUMNS];
		bool nulls[REGISTRY_COLUMNS];

		heap_deform_tuple(row, RelationGetDescr(registry), values, nulls);
		registration = palloc(sizeof(SlrqRegistration));
		registration->table_id = TextDatumGetCString(values[REGISTRY_TABLE_ID - 1]);
		registration->meta = TextDatumGetCString(values[REGISTRY_META - 1]);
		registration->definition = TextDatumGetCString(values[REGISTRY_DEFINITION - 1]);
		*set_aside = DatumGetBool(values[REGISTRY_SET_ASIDE - 1]);
		heap_freetuple(row);
	}
	UnregisterSnapshot(snapshot);
	table_close(registry, AccessShareLock);
	return registration;
}

SlrqRegistration *
slrq_find_registration(Oid relid)
{
	bool set_aside;
	SlrqRegistration *registration = slrq_read_registration(relid, &set_aside);

	if (set_aside)
		ereport(ERROR,
				(errcode(ERRCODE_UNDEFINED_TABLE),
				 errmsg("encrypted table \"%s\" has been dropped or replaced through another proxy", get_rel_name(relid)),
				 errhint("Only its definition was kept, because other objects depend on it. Create those again, and drop this table.")));
	return registration;
}

/* Unlinks a row from its table.  The proxy then drops the stored table. */
static void
mark_departed(Relation registry, HeapTuple row)
{
	int columns[] = {REGISTRY_RELID, REGISTRY_DEPARTED};
	Datum values[] = {(Datum) 0, BoolGetDatum(true)};
	bool nulls[] = {true, false};
	HeapTuple departed;

	departed = heap_modify_tuple_by_cols(row, RelationGetDescr(registry), lengthof(columns), columns, values, nulls);
	CatalogTupleUpdate(registry, &row->t_self, departed);
}

static HeapTuple
form_row(Relation registry, const SlrqChangedTable *table, const char *table_id, const char *meta)
{
	Datum values[REGISTRY_COLUMNS];
	bool nulls[REGISTRY_COLUMNS] = {false};

	values[REGISTRY_RELID - 1] = ObjectIdGetDatum(table->relid);
	values[REGISTRY_TABLE_ID - 1] = CStringGetTextDatum(table_id);
	values[REGISTRY_META - 1] = CStringGetTextDatum(meta);
	values[REGISTRY_DEFINITION - 1] = CStringGetTextDatum(table->definition);
	values[REGISTRY_DEPARTED - 1] = BoolGetDatum(false);
	values[REGISTRY_SET_ASIDE - 1] = BoolGetDatum(false);
	return heap_form_tuple(RelationGetDescr(registry), values, nulls);
}

void
slrq_register(const SlrqChangedTable *table, const char *table_id, const char *meta)
{
	Relation registry = open_registry(RowExclusiveLock);
	HeapTuple row;
	bool same_table;

	PushActiveSnapshot(GetLatestSnapshot());
	row = find_row(registry, table->relid);
	same_table = row != NULL && table_id != NULL && table->was != NULL &&
				 strcmp(table->was->table_id, table_id) == 0;
	if (same_table)
		CatalogTupleUpdate(registry, &row->t_self, form_row(registry, table, table_id, meta));
	else
	{
		if (row != NULL)
			mark_departed(registry, row);
		if (table_id != NULL)
			CatalogTupleInsert(registry, form_row(registry, table, table_id, meta));
	}
	PopActiveSnapshot();
	table_close(registry, NoLock);
	CommandCounterIncrement();
}

/*
 * slrq.report(topic) returns the proxy's rows for one of the views in the
 * schema slrq, as JSON.  It returns NULL in a session without a proxy.
 */
Datum
slrq_report(PG_FUNCTION_ARGS)
{
	char *topic = text_to_cstring(PG_GETARG_TEXT_PP(0));
	const char *report;
	int length;

	if (!slrq_has_proxy())
		PG_RETURN_NULL();
	slrq_put_string(slrq_begin_request(SLRQ_REQUEST_CATALOG), topic);
	report = slrq_get_bytes(slrq_call(), &length);
	PG_RETURN_TEXT_P(cstring_to_text_with_len(report, length));
}
