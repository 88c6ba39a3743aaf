/*-------------------------------------------------------------------------
 *
 * table.c
 *	  The encrypted tables that the current transaction has used.
 *
 * The proxy knows each by a handle.  A table's rows belong to its file, as in
 * a heap: TRUNCATE and a rewrite give the relation a new, empty file, and a
 * rollback gives it the old file back.  So a file that this transaction has
 * made gets a handle of its own, and is found by its number.  Any other file
 * holds the committed rows, and is found by the relation's OID.
 *
 * Neither number outlasts the transaction.  registry.c has the lasting link
 * from a relation to its stored table.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/relation.h"
#include "catalog/index.h"
#include "catalog/objectaccess.h"
#include "catalog/pg_class.h"
#include "libpq/pqformat.h"
#include "utils/hsearch.h"
#include "miscadmin.h"
#include "utils/guc.h"
#include "utils/inval.h"
#include "utils/memutils.h"
#include "utils/syscache.h"

#include "core.h"

typedef struct TableKey
{
	Oid new_file; /* exactly one of these is valid */
	Oid relid;
} TableKey;

typedef struct TableEntry
{
	TableKey key;
	SlrqTable *table;
} TableEntry;

/* All of these are in TopTransactionContext. */
static HTAB *tables_by_key;
static List *all_tables;
static List *built_indexes;
static List *rebuilt_indexes;
static List *maybe_rebuilt_tables;
static bool has_new_files;

static object_access_hook_type next_object_access_hook;

static TableEntry *
find_entry(TableKey key, HASHACTION action)
{
	bool found;
	TableEntry *entry;

	if (tables_by_key == NULL)
	{
		HASHCTL options = {.keysize = sizeof(TableKey), .entrysize = sizeof(TableEntry), .hcxt = TopTransactionContext};

		tables_by_key = hash_create("encrypted tables", 16, &options, HASH_ELEM | HASH_BLOBS | HASH_CONTEXT);
	}
	entry = hash_search(tables_by_key, &key, action, &found);
	if (entry && !found)
		entry->table = NULL;
	return entry;
}

static SlrqTable *
new_table(Relation rel, bool is_new)
{
	MemoryContext old = MemoryContextSwitchTo(TopTransactionContext);
	SlrqTable *table = palloc0(sizeof(SlrqTable));

	table->handle = list_length(all_tables);
	table->relid = RelationGetRelid(rel);
	table->is_new = is_new;
	all_tables = lappend(all_tables, table);
	MemoryContextSwitchTo(old);
	return table;
}

static SlrqTable *
find_new_file(Relation rel)
{
	TableEntry *entry = has_new_files ? find_entry((TableKey){.new_file = RelationFileNumber(rel)}, HASH_FIND) : NULL;

	return entry ? entry->table : NULL;
}

static SlrqTable *
find_table(Relation rel)
{
	SlrqTable *table = find_new_file(rel);
	TableEntry *entry;

	if (table)
		return table;
	entry = find_entry((TableKey){.relid = RelationGetRelid(rel)}, HASH_ENTER);
	if (entry->table == NULL)
		entry->table = new_table(rel, false);
	return entry->table;
}

SlrqSavedUser
slrq_become_owner(Relation rel)
{
	SlrqSavedUser saved;

	GetUserIdAndSecContext(&saved.id, &saved.context);
	SetUserIdAndSecContext(rel->rd_rel->relowner, saved.context | SECURITY_RESTRICTED_OPERATION);
	saved.settings_level = NewGUCNestLevel();
	return saved;
}

/* After an error, PostgreSQL does this by itself. */
void
slrq_restore_user(SlrqSavedUser saved)
{
	AtEOXact_GUC(false, saved.settings_level);
	SetUserIdAndSecContext(saved.id, saved.context);
}

SlrqTable *
slrq_open_table(Relation rel)
{
	SlrqTable *table = find_table(rel);

	/* A rewrite fills a transient relation, and then gives its file to the real one. */
	if (table->relid != RelationGetRelid(rel))
	{
		table->relid = RelationGetRelid(rel);
		table->shape_is_valid = false;
		table->indexes_are_taken_over = false;
	}
	while (!table->shape_is_valid)
	{
		/* An invalidation that comes meanwhile clears the flag again. */
		table->shape_is_valid = true;
		PG_TRY();
		{
			SlrqSavedUser user = slrq_become_owner(rel);

			table->shape = slrq_describe_table(rel, table, built_indexes, rebuilt_indexes);
			slrq_restore_user(user);
		}
		PG_CATCH();
		{
			table->shape_is_valid = false;
			PG_RE_THROW();
		}
		PG_END_TRY();
	}
	return table;
}

StringInfo
slrq_begin_table_request(SlrqRequestKind kind, SlrqTable *table)
{
	StringInfo request = slrq_begin_request(kind);

	pq_sendint32(request, table->handle);
	pq_sendint32(request, slrq_current_epoch());
	return request;
}

List *
slrq_open_tables(void)
{
	return all_tables;
}

static void
remember_oid(List **list, Oid oid)
{
	MemoryContext old = MemoryContextSwitchTo(TopTransactionContext);

	*list = list_append_unique_oid(*list, oid);
	MemoryContextSwitchTo(old);
}

void
slrq_note_new_file(Relation rel, Oid file)
{
	find_entry((TableKey){.new_file = file}, HASH_ENTER)->table = new_table(rel, true);
	has_new_files = true;
	remember_oid(&maybe_rebuilt_tables, RelationGetRelid(rel));
}

void
slrq_note_moved_file(Relation rel, Oid file)
{
	SlrqTable *table = find_new_file(rel);

	if (table)
		find_entry((TableKey){.new_file = file}, HASH_ENTER)->table = table;
}

void
slrq_invalidate_shape(Relation rel)
{
	find_table(rel)->shape_is_valid = false;
}

void
slrq_note_built_index(Relation rel, Relation index)
{
	remember_oid(&built_indexes, RelationGetRelid(index));
	if (ReindexIsProcessingIndex(RelationGetRelid(index)))
		remember_oid(&rebuilt_indexes, RelationGetRelid(index));
	remember_oid(&maybe_rebuilt_tables, RelationGetRelid(rel));
	slrq_invalidate_shape(rel);
}

static bool
has_built_index(Relation rel)
{
	ListCell *cell;

	foreach(cell, RelationGetIndexList(rel))
	{
		if (list_member_oid(built_indexes, lfirst_oid(cell)))
			return true;
	}
	return false;
}

List *
slrq_rebuilt_tables(void)
{
	List *relids = NIL;
	ListCell *cell;

	foreach(cell, maybe_rebuilt_tables)
	{
		Relation rel;

		if (!slrq_relid_is_encrypted(lfirst_oid(cell)))
			continue;
		rel = try_relation_open(lfirst_oid(cell), AccessShareLock);
		if (rel == NULL)
			continue;
		if (find_new_file(rel) || has_built_index(rel))
			relids = lappend_oid(relids, RelationGetRelid(rel));
		relation_close(rel, NoLock);
	}
	return relids;
}

bool
slrq_transaction_has_tables(void)
{
	return all_tables != NIL;
}

void
slrq_forget_tables(void)
{
	tables_by_key = NULL;
	all_tables = NIL;
	built_indexes = NIL;
	rebuilt_indexes = NIL;
	maybe_rebuilt_tables = NIL;
	has_new_files = false;
}

/* The swap of files at the end of a rewrite calls no method, but it does call this hook. */
static void
on_object_access(ObjectAccessType access, Oid class_id, Oid object_id, int sub_id, void *argument)
{
	if (next_object_access_hook)
		next_object_access_hook(access, class_id, object_id, sub_id, argument);
	if (has_new_files && access == OAT_POST_ALTER && class_id == RelationRelationId)
		remember_oid(&maybe_rebuilt_tables, object_id);
}

static void
on_invalidation(Datum argument, Oid relid)
{
	ListCell *cell;

	foreach(cell, all_tables)
	{
		SlrqTable *table = lfirst(cell);
		SlrqShape *shape = table->shape;

		/* The relation may be an index, or a composite type that a column uses. */
		table->indexes_are_taken_over = false;
		if (!OidIsValid(relid) || relid == table->relid ||
			(shape && (shape->has_row_types || slrq_find_index(shape, relid))))
			table->shape_is_valid = false;
	}
}

void
slrq_init_table(void)
{
	CacheRegisterRelcacheCallback(on_invalidation, (Datum) 0);
	next_object_access_hook = object_access_hook;
	object_access_hook = on_object_access;
}
