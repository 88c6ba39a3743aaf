/*-------------------------------------------------------------------------
 *
 * method.c
 *	  The table access methods slrq and slrq_oblivious, and their callbacks
 *	  for a table as a whole.
 *
 * An encrypted table has a file in the engine, which stays empty.  The two
 * methods have the same callbacks.  The proxy stores their rows differently.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/multixact.h"
#include "access/xact.h"
#include "catalog/pg_am.h"
#include "catalog/storage.h"
#include "catalog/storage_xlog.h"
#include "commands/vacuum.h"
#include "miscadmin.h"
#include "pgstat.h"
#include "storage/procarray.h"
#include "storage/smgr.h"
#include "utils/snapmgr.h"
#include "utils/syscache.h"
#include "utils/timestamp.h"

#include "core.h"
#include "planner.h"

PG_FUNCTION_INFO_V1(slrq_handler);
PG_FUNCTION_INFO_V1(slrq_oblivious_handler);

static TableAmRoutine searchable_routine;
static TableAmRoutine oblivious_routine;

bool
slrq_is_encrypted(Relation rel)
{
	return rel->rd_tableam == &searchable_routine || slrq_is_oblivious(rel);
}

bool
slrq_is_oblivious(Relation rel)
{
	return rel->rd_tableam == &oblivious_routine;
}

bool
slrq_is_encrypted_method(Oid amoid)
{
	HeapTuple tuple = SearchSysCache1(AMOID, ObjectIdGetDatum(amoid));
	const TableAmRoutine *routine = NULL;
	Form_pg_am method;

	if (!HeapTupleIsValid(tuple))
		return false;
	method = (Form_pg_am) GETSTRUCT(tuple);
	if (method->amtype == AMTYPE_TABLE)
		routine = GetTableAmRoutine(method->amhandler);
	ReleaseSysCache(tuple);
	return routine == &searchable_routine || routine == &oblivious_routine;
}

/* A partitioned table has no rows of its own, whatever method it names for its partitions. */
bool
slrq_relid_is_encrypted(Oid relid)
{
	HeapTuple tuple = SearchSysCache1(RELOID, ObjectIdGetDatum(relid));
	Oid method = InvalidOid;
	Form_pg_class entry;

	if (!HeapTupleIsValid(tuple))
		return false;
	entry = (Form_pg_class) GETSTRUCT(tuple);
	if (entry->relkind == RELKIND_RELATION || entry->relkind == RELKIND_MATVIEW)
		method = entry->relam;
	ReleaseSysCache(tuple);
	return OidIsValid(method) && method != HEAP_TABLE_AM_OID && slrq_is_encrypted_method(method);
}

static const TupleTableSlotOps *
slot_kind(Relation rel)
{
	return slrq_slot_ops();
}

static void
create_empty_file(const RelFileLocator *file, char persistence)
{
	SMgrRelation storage = RelationCreateStorage(*file, persistence, true);

	/* After a crash, PostgreSQL copies an unlogged table's file from this fork. */
	if (persistence == RELPERSISTENCE_UNLOGGED)
	{
		smgrcreate(storage, INIT_FORKNUM, false);
		log_smgrcreate(file, INIT_FORKNUM);
		smgrimmedsync(storage, INIT_FORKNUM);
	}
	smgrclose(storage);
}

/* pg_upgrade asks for a new file for every existing table, which must keep its rows. */
static void
set_new_file(Relation rel, const RelFileLocator *file, char persistence, TransactionId *frozen_xid, MultiXactId *oldest_multixact)
{
	*frozen_xid = InvalidTransactionId;
	*oldest_multixact = InvalidMultiXactId;
	create_empty_file(file, persistence);
	if (!slrq_storage_is_off())
		slrq_note_new_file(rel, LocatorFileNumber(file));
}

/* PostgreSQL does this for ON COMMIT DELETE ROWS, and to a file that this subtransaction has made. */
static void
truncate_in_place(Relation rel)
{
	SlrqTable *table;

	if (slrq_storage_is_off())
		return;
	table = slrq_open_table(rel);
	table->recent_shape = NULL;
	table->has_unchecked = false;
	slrq_begin_table_request(SLRQ_REQUEST_TRUNCATE, table);
	slrq_post();
}

static void
move_to_tablespace(Relation rel, const RelFileLocator *file)
{
	create_empty_file(file, rel->rd_rel->relpersistence);
	RelationDropStorage(rel);
	slrq_note_moved_file(rel, LocatorFileNumber(file));
}

/* Reports whether the transaction has left a table's rows as other transactions see them. */
static bool
is_unchanged(Relation rel)
{
	SlrqTable *table;

	if (slrq_storage_is_off())
		return false;
	table = slrq_open_table(rel);
	return table->frozen || (table->end_number == 0 && !table->has_removals);
}

static double
copy_rows(Relation to, SlrqRead *rows, TupleTableSlot *slot, bool unchanged)
{
	CommandId cid = GetCurrentCommandId(true);
	double count = 0;

	while (slrq_read_next(rows, ForwardScanDirection, slot))
	{
		CHECK_FOR_INTERRUPTS();
		slrq_insert_row(to, slot, cid);
		count++;
	}
	ExecDropSingleTupleTableSlot(slot);
	if (unchanged)
		slrq_open_table(to)->frozen = true;
	return count;
}

void
slrq_rewrite_table(Relation rel, SlrqRead *rows)
{
	bool unchanged = is_unchanged(rel);
	SlrqSavedUser user = slrq_become_owner(rel);

	RelationSetNewRelfilenumber(rel, rel->rd_rel->relpersistence);
	copy_rows(rel, rows, table_slot_create(rel, NULL), unchanged);
	slrq_restore_user(user);
}

/*
 * VACUUM FULL and CLUSTER store every row anew.  That is needed, because they
 * make the catalog forget the default that an added column has in older rows.
 */
static void
copy_for_cluster(Relation from, Relation to, Relation index, bool use_sort, TransactionId oldest_xmin,
				 TransactionId *frozen_xid, MultiXactId *oldest_multixact, double *kept, double *removed, double *recently_dead)
{
	Snapshot snapshot = RegisterSnapshot(GetLatestSnapshot());
	SlrqRead *rows = slrq_prepare_read(from, snapshot, slrq_all_columns(from), SLRQ_READ_FOR_REWRITE);

	slrq_start_read(rows, NULL);
	*kept = copy_rows(to, rows, table_slot_create(from, NULL), is_unchanged(from));
	*removed = 0;
	*recently_dead = 0;
	*frozen_xid = InvalidTransactionId;
	*oldest_multixact = InvalidMultiXactId;
	slrq_free_read(rows);
	UnregisterSnapshot(snapshot);
}

/*
 * No row holds a transaction id that the engine looks up.  But a rewrite sets
 * relfrozenxid whatever the method asks for, and unless VACUUM advances that,
 * the engine stops one day to prevent wraparound.
 */
static void
vacuum_table(Relation rel, struct VacuumParams *parameters, BufferAccessStrategy strategy)
{
	Form_pg_class entry = rel->rd_rel;
	TransactionId frozen_xid = TransactionIdIsValid(entry->relfrozenxid) ? GetOldestNonRemovableTransactionId(rel) : InvalidTransactionId;
	MultiXactId oldest_multixact = MultiXactIdIsValid(entry->relminmxid) ? GetOldestMultiXactId() : InvalidMultiXactId;

	vac_update_relstats(rel, entry->relpages, entry->reltuples, 0 NO_FROZEN_PAGES, entry->relhasindex,
						frozen_xid, oldest_multixact, NULL, NULL, false);
	pgstat_report_vacuum(RelationGetRelid(rel), false, Max(entry->reltuples, 0), 0 VACUUM_START_TIME);
}

static bool
needs_toast_table(Relation rel)
{
	return false;
}

static void
fill_routine(TableAmRoutine *routine)
{
	routine->type = T_TableAmRoutine;
	routine->slot_callbacks = slot_kind;
	routine->relation_set_new_filelocator = set_new_file;
	routine->relation_nontransactional_truncate = truncate_in_place;
	routine->relation_copy_data = move_to_tablespace;
	routine->relation_copy_for_cluster = copy_for_cluster;
	routine->relation_vacuum = vacuum_table;
	routine->relation_size = slrq_file_size;
	routine->relation_needs_toast_table = needs_toast_table;
	routine->relation_estimate_size = slrq_estimate_size;
	slrq_set_scan_callbacks(routine);
	slrq_set_write_callbacks(routine);
	slrq_set_index_callbacks(routine);
	slrq_set_index_build_callbacks(routine);
}

Datum
slrq_handler(PG_FUNCTION_ARGS)
{
	fill_routine(&searchable_routine);
	PG_RETURN_POINTER(&searchable_routine);
}

Datum
slrq_oblivious_handler(PG_FUNCTION_ARGS)
{
	fill_routine(&oblivious_routine);
	PG_RETURN_POINTER(&oblivious_routine);
}
