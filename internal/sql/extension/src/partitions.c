/*-------------------------------------------------------------------------
 *
 * partitions.c
 *	  The access method of a new partition.
 *
 * An UPDATE can move a row to any partition, so one partition that is left
 * plaintext by accident would put protected rows on the engine's disk.  A new
 * partition that names no method therefore takes the method of its nearest
 * ancestor that has one, or else that of an encrypted relative.
 *
 * Since version 17, pg_class holds a partitioned table's method, and pg_depend
 * links the two.  Before that, we record the same link in pg_depend alone.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/htup_details.h"
#include "access/table.h"
#include "catalog/dependency.h"
#include "catalog/namespace.h"
#include "catalog/partition.h"
#include "catalog/pg_am.h"
#include "catalog/pg_depend.h"
#include "catalog/pg_inherits.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#include "utility.h"

void
slrq_record_partition_method(Oid relid, Oid method)
{
	ObjectAddress table = {RelationRelationId, relid, 0};
	ObjectAddress referenced = {AccessMethodRelationId, method, 0};

	recordDependencyOn(&table, &referenced, DEPENDENCY_NORMAL);
}

static Oid
recorded_method(Oid relid)
{
	Relation dependencies = table_open(DependRelationId, AccessShareLock);
	Oid method = InvalidOid;
	ScanKeyData keys[2];
	SysScanDesc scan;

	ScanKeyInit(&keys[0], Anum_pg_depend_classid, BTEqualStrategyNumber, F_OIDEQ, ObjectIdGetDatum(RelationRelationId));
	ScanKeyInit(&keys[1], Anum_pg_depend_objid, BTEqualStrategyNumber, F_OIDEQ, ObjectIdGetDatum(relid));
	scan = systable_beginscan(dependencies, DependDependerIndexId, true, NULL, lengthof(keys), keys);
	for (HeapTuple tuple = systable_getnext(scan); tuple != NULL; tuple = systable_getnext(scan))
	{
		Form_pg_depend dependency = (Form_pg_depend) GETSTRUCT(tuple);

		if (dependency->refclassid == AccessMethodRelationId)
			method = dependency->refobjid;
	}
	systable_endscan(scan);
	table_close(dependencies, AccessShareLock);
	return method;
}

static Oid
method_of(Oid relid)
{
	HeapTuple tuple = SearchSysCache1(RELOID, ObjectIdGetDatum(relid));
	Oid method;

	if (!HeapTupleIsValid(tuple))
		return InvalidOid;
	method = ((Form_pg_class) GETSTRUCT(tuple))->relam;
	ReleaseSysCache(tuple);
	return OidIsValid(method) ? method : recorded_method(relid);
}

static Oid
method_of_encrypted_descendant(Oid relid)
{
	ListCell *cell;

	foreach(cell, find_all_inheritors(relid, NoLock, NULL))
	{
		if (slrq_relid_is_encrypted(lfirst_oid(cell)))
			return method_of(lfirst_oid(cell));
	}
	return InvalidOid;
}

/* The parent is not locked yet, because PostgreSQL has not checked that the role owns it. */
Oid
slrq_method_of_partition(RangeVar *parent)
{
	Oid relid = RangeVarGetRelid(parent, NoLock, true);
	ListCell *cell;

	if (get_rel_relkind(relid) != RELKIND_PARTITIONED_TABLE)
		return InvalidOid;
	foreach(cell, lcons_oid(relid, get_partition_ancestors(relid)))
	{
		Oid method = method_of(lfirst_oid(cell));

		if (!OidIsValid(method))
			method = method_of_encrypted_descendant(lfirst_oid(cell));
		if (OidIsValid(method))
			return method;
	}
	return InvalidOid;
}
