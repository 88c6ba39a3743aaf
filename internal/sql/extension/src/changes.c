/*-------------------------------------------------------------------------
 *
 * changes.c
 *	  Finding the encrypted tables whose definitions a transaction has changed.
 *
 * Every change to a relation queues an invalidation message, whichever command
 * or function made it.  PostgreSQL forgets the messages of a subtransaction
 * that rolls back.  A definition also covers types, sequences and schemas,
 * whose messages do not identify them, so the object access hook notes those.
 * Both lists only nominate tables.  A table has changed if slrq.definition()
 * no longer says what the registry holds.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "catalog/dependency.h"
#include "catalog/objectaccess.h"
#include "catalog/pg_class.h"
#include "catalog/pg_constraint.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_type.h"
#include "fmgr.h"
#include "miscadmin.h"
#include "storage/ipc.h"
#include "storage/lmgr.h"
#include "storage/sinval.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/inval.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"
#include "utils/syscache.h"

#include "registry.h"

static object_access_hook_type previous_object_access_hook;

/* The objects that this transaction has altered, in two lists of one length. */
static List *altered_classes;
static List *altered_objects;

static void
note_altered(Oid class, Oid object)
{
	MemoryContext caller = MemoryContextSwitchTo(TopTransactionContext);

	altered_classes = lappend_oid(altered_classes, class);
	altered_objects = lappend_oid(altered_objects, object);
	MemoryContextSwitchTo(caller);
}

/* Notes what an object belongs to, while the catalog still says so. */
static void
note_owner_of_dropped(Oid class, Oid object)
{
	if (class == ConstraintRelationId)
	{
		HeapTuple tuple = SearchSysCache1(CONSTROID, ObjectIdGetDatum(object));
		Oid domain;

		if (!HeapTupleIsValid(tuple))
			return;
		domain = ((Form_pg_constraint) GETSTRUCT(tuple))->contypid;
		ReleaseSysCache(tuple);
		if (OidIsValid(domain))
			note_altered(TypeRelationId, domain);
	}
	else if (class == RelationRelationId && get_rel_relkind(object) == RELKIND_SEQUENCE)
	{
		Oid table;
		int32 column;
		bool owned = sequenceIsOwned(object, DEPENDENCY_AUTO, &table, &column);

		if (owned)
			note_altered(RelationRelationId, table);
	}
}

static void
on_object_access(ObjectAccessType access, Oid class, Oid object, int column, void *argument)
{
	if (previous_object_access_hook != NULL)
		previous_object_access_hook(access, class, object, column, argument);

	if (access == OAT_POST_ALTER || (access == OAT_POST_CREATE && class == ConstraintRelationId))
		note_altered(class, object);
	else if (access == OAT_DROP)
		note_owner_of_dropped(class, object);
}

static void
on_transaction_event(XactEvent event, void *argument)
{
	if (event == XACT_EVENT_PRE_COMMIT || event == XACT_EVENT_PARALLEL_PRE_COMMIT || event == XACT_EVENT_PRE_PREPARE)
		return;
	altered_classes = NIL;
	altered_objects = NIL;
}

void
slrq_init_changes(void)
{
	previous_object_access_hook = object_access_hook;
	object_access_hook = on_object_access;
	RegisterXactCallback(on_transaction_event, NULL);
}

static List *
sort_and_deduplicate(List *oids)
{
	list_sort(oids, list_oid_cmp);
	list_deduplicate_oid(oids);
	return oids;
}

/* Lists the relations for which this transaction has queued an invalidation. */
static List *
invalidated_relations(void)
{
	SharedInvalidationMessage *messages;
	bool init_file_is_stale;
	int count = xactGetCommittedInvalidationMessages(&messages, &init_file_is_stale);
	List *relids = NIL;

	for (int i = 0; i < count; i++)
	{
		if (messages[i].id == SHAREDINVALRELCACHE_ID && messages[i].rc.relId >= FirstNormalObjectId)
			relids = lappend_oid(relids, messages[i].rc.relId);
	}
	return sort_and_deduplicate(relids);
}

/* Calls a function of the registry's schema, which sees all committed changes. */
static Datum
call_function(Oid registry, const char *name, int count, const Oid *types, const Datum *arguments)
{
	Oid function;
	Datum result;

	function = GetSysCacheOid3(PROCNAMEARGSNSP, Anum_pg_proc_oid, CStringGetDatum(name),
							   PointerGetDatum(buildoidvector(types, count)),
							   ObjectIdGetDatum(get_rel_namespace(registry)));
	if (!OidIsValid(function))
		elog(ERROR, "function slrq.%s is missing", name);

	PushActiveSnapshot(GetLatestSnapshot());
	if (count == 1)
		result = OidFunctionCall1(function, arguments[0]);
	else
		result = OidFunctionCall2(function, arguments[0], arguments[1]);
	PopActiveSnapshot();
	return result;
}

static Datum
make_oid_array(List *oids)
{
	Datum *elements = palloc(sizeof(Datum) * list_length(oids));

	for (int i = 0; i < list_length(oids); i++)
		elements[i] = ObjectIdGetDatum(list_nth_oid(oids, i));
	return PointerGetDatum(construct_array(elements, list_length(oids), OIDOID, sizeof(Oid), true, TYPALIGN_INT));
}

/* Lists the encrypted tables that use an altered object or one of the relations. */
static List *
dependent_tables(Oid registry, List *relids)
{
	List *classes = list_copy(altered_classes);
	Oid types[] = {OIDARRAYOID, OIDARRAYOID};
	Datum arguments[2];
	ArrayType *found;
	List *tables = NIL;

	for (int i = 0; i < list_length(relids); i++)
		classes = lappend_oid(classes, RelationRelationId);
	arguments[0] = make_oid_array(classes);
	arguments[1] = make_oid_array(list_concat_copy(altered_objects, relids));
	found = DatumGetArrayTypeP(call_function(registry, "dependent_tables", 2, types, arguments));

	for (int i = 0; i < ArrayGetNItems(ARR_NDIM(found), ARR_DIMS(found)); i++)
		tables = lappend_oid(tables, ((Oid *) ARR_DATA_PTR(found))[i]);
	return tables;
}

static bool
is_encrypted_table(Oid relid)
{
	char kind = get_rel_relkind(relid);

	return (kind == RELKIND_RELATION || kind == RELKIND_MATVIEW) && slrq_relid_is_encrypted(relid);
}

static bool
is_or_was_encrypted(Oid relid)
{
	bool set_aside;

	return is_encrypted_table(relid) || slrq_read_registration(relid, &set_aside) != NULL;
}

/*
 * Before version 17, a request that may not wait is refused if it conflicts
 * with a waiter, even one that is waiting for this transaction.
 */
static bool
try_to_lock(Oid relid)
{
	LOCKTAG tag;

	SET_LOCKTAG_RELATION(tag, MyDatabaseId, relid);
	for (LOCKMODE mode = AccessShareLock; mode <= AccessExclusiveLock; mode++)
	{
		if (HoldsLock(&tag, mode))
			return true;
	}
	return ConditionalLockRelationOid(relid, AccessShareLock);
}

/*
 * Locks the tables that may have changed, and lists them in the order of their
 * OIDs.
 */
static List *
lock_candidates(Oid registry, List *relids)
{
	List *tables = NIL;
	ListCell *cell;

	foreach(cell, dependent_tables(registry, relids))
	{
		LockRelationOid(lfirst_oid(cell), AccessShareLock);
		tables = lappend_oid(tables, lfirst_oid(cell));
	}
	foreach(cell, relids)
	{
		if (!is_or_was_encrypted(lfirst_oid(cell)))
			continue;

		/*
		 * If another transaction has the table to itself, then this one has
		 * run only a command like GRANT, which changes no definition.
		 */
		if (try_to_lock(lfirst_oid(cell)))
			tables = lappend_oid(tables, lfirst_oid(cell));
	}
	tables = sort_and_deduplicate(tables);

	/*
	 * Two transactions can change one table at once, as by CREATE INDEX.  The
	 * second must wait here, and then describe the table with both changes.
	 */
	foreach(cell, tables)
		LockDatabaseObject(RelationRelationId, lfirst_oid(cell), 1, ExclusiveLock);
	return tables;
}

/* Returns NULL if the table has not changed. */
static SlrqChangedTable *
compare_with_registry(Oid registry, Oid relid, bool counts_as_changed)
{
	SlrqChangedTable *table = palloc0(sizeof(SlrqChangedTable));
	bool set_aside;

	table->relid = relid;
	table->was = slrq_read_registration(relid, &set_aside);
	if (set_aside)
		return NULL;

	if (is_encrypted_table(relid))
	{
		Oid type = OIDOID;
		Datum argument = ObjectIdGetDatum(relid);

		table->definition = TextDatumGetCString(call_function(registry, "definition", 1, &type, &argument));
	}
	if (table->was == NULL && table->definition == NULL)
		return NULL;
	if (table->was == NULL || table->definition == NULL || counts_as_changed)
		return table;
	return strcmp(table->was->definition, table->definition) == 0 ? NULL : table;
}

List *
slrq_changed_tables(List *also)
{
	List *relids;
	List *changed = NIL;
	ListCell *cell;
	Oid registry;

	/* A transaction without an ID has changed no definition. */
	if (also == NIL && !TransactionIdIsValid(GetTopTransactionIdIfAny()))
		return NIL;

	/*
	 * An exiting backend and autovacuum drop only temporary tables, and cannot
	 * reach the proxy.  The proxy finds those tables missing, and drops them.
	 */
	if (slrq_in_maintenance() || proc_exit_inprogress || MyBackendType == B_AUTOVAC_WORKER)
		return NIL;

	relids = sort_and_deduplicate(list_concat(invalidated_relations(), also));
	if (relids == NIL && altered_objects == NIL)
		return NIL;
	registry = slrq_registry_oid();
	if (!OidIsValid(registry))
		return NIL;

	CommandCounterIncrement();
	relids = lock_candidates(registry, relids);
	if (relids != NIL)
		slrq_lock_catalog();
	foreach(cell, relids)
	{
		SlrqChangedTable *table = compare_with_registry(registry, lfirst_oid(cell), list_member_oid(also, lfirst_oid(cell)));

		if (table != NULL)
			changed = lappend(changed, table);
	}
	return changed;
}
