/*-------------------------------------------------------------------------
 *
 * old_statistics.c
 *	  Deletes the statistics that a table had while it was a plaintext table.
 *
 * They hold sample values, and SET ACCESS METHOD would keep them for good,
 * because ANALYZE of an encrypted table writes none in their place.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/htup_details.h"
#include "access/table.h"
#include "access/xact.h"
#include "catalog/heap.h"
#include "catalog/pg_inherits.h"
#include "commands/defrem.h"
#include "utils/fmgroids.h"

#include "utility.h"

/* Lists the tables that a table inherits from, or is a partition of. */
static List *
parents_of(Oid relid)
{
	Relation links = table_open(InheritsRelationId, AccessShareLock);
	List *parents = NIL;
	ScanKeyData key;
	SysScanDesc scan;

	ScanKeyInit(&key, Anum_pg_inherits_inhrelid, BTEqualStrategyNumber, F_OIDEQ, ObjectIdGetDatum(relid));
	scan = systable_beginscan(links, InheritsRelidSeqnoIndexId, true, NULL, 1, &key);
	for (HeapTuple tuple = systable_getnext(scan); tuple != NULL; tuple = systable_getnext(scan))
		parents = lappend_oid(parents, ((Form_pg_inherits) GETSTRUCT(tuple))->inhparent);
	systable_endscan(scan);
	table_close(links, AccessShareLock);
	return parents;
}

/* The statistics of a parent sample its children too. */
void
slrq_delete_plaintext_statistics(Oid relid)
{
	Relation rel = table_open(relid, ShareUpdateExclusiveLock);
	ListCell *cell;

	RemoveStatistics(relid, 0);
	foreach(cell, RelationGetIndexList(rel))
		RemoveStatistics(lfirst_oid(cell), 0);
	foreach(cell, RelationGetStatExtList(rel))
	{
		RemoveStatisticsDataById(lfirst_oid(cell), false);
		RemoveStatisticsDataById(lfirst_oid(cell), true);
	}
	table_close(rel, NoLock);
	CommandCounterIncrement();

	foreach(cell, parents_of(relid))
		slrq_delete_plaintext_statistics(lfirst_oid(cell));
}
