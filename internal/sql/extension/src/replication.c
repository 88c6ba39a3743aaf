/*-------------------------------------------------------------------------
 *
 * replication.c
 *	  Refuses the ways of copying a table that would miss its encrypted rows.
 *
 * The rows are not in the write-ahead log, so a publication would send none.
 * A subscription's worker has no proxy, so it could store none.  The table or
 * the publication may come first, so the commands of both are checked, after
 * they have changed the catalog.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/htup_details.h"
#include "access/table.h"
#include "access/xact.h"
#include "catalog/partition.h"
#include "catalog/pg_inherits.h"
#include "catalog/pg_publication.h"
#include "catalog/pg_subscription.h"
#include "catalog/pg_subscription_rel.h"
#include "commands/dbcommands.h"
#include "commands/defrem.h"
#include "commands/subscriptioncmds.h"
#include "miscadmin.h"
#include "storage/lmgr.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"

#include "utility.h"

/*
 * Makes commands on tables and commands on replication wait for each other.
 * Otherwise neither of two concurrent transactions would see the other's object.
 */
static void
lock_for_table_command(void)
{
	LockDatabaseObject(PublicationRelationId, InvalidOid, 0, RowExclusiveLock);
}

static void
lock_for_replication_command(void)
{
	LockDatabaseObject(PublicationRelationId, InvalidOid, 0, ShareLock);
}

static List *
all_encrypted_tables(void)
{
	Relation classes = table_open(RelationRelationId, AccessShareLock);
	SysScanDesc scan = systable_beginscan(classes, InvalidOid, false, NULL, 0, NULL);
	List *relids = NIL;

	for (HeapTuple tuple = systable_getnext(scan); tuple != NULL; tuple = systable_getnext(scan))
	{
		Form_pg_class entry = (Form_pg_class) GETSTRUCT(tuple);

		if (RELKIND_HAS_TABLE_AM(entry->relkind) && slrq_relid_is_encrypted(entry->oid))
			relids = lappend_oid(relids, entry->oid);
	}
	systable_endscan(scan);
	table_close(classes, AccessShareLock);
	return relids;
}

static List *
table_and_ancestors(Oid relid)
{
	return lcons_oid(relid, get_rel_relispartition(relid) ? get_partition_ancestors(relid) : NIL);
}

static List *
publications_of(Oid relid)
{
	List *publications;
	ListCell *cell;

	if (get_rel_relkind(relid) != RELKIND_RELATION || get_rel_persistence(relid) != RELPERSISTENCE_PERMANENT)
		return NIL;
	publications = GetAllTablesPublications();
	foreach(cell, table_and_ancestors(relid))
	{
		publications = list_concat(publications, GetRelationPublications(lfirst_oid(cell)));
		publications = list_concat(publications, GetSchemaPublications(get_rel_namespace(lfirst_oid(cell))));
	}
	return publications;
}

static List *
subscriptions_of(Oid relid)
{
	Relation links = table_open(SubscriptionRelRelationId, AccessShareLock);
	List *subscriptions = NIL;
	ListCell *cell;

	foreach(cell, table_and_ancestors(relid))
	{
		ScanKeyData key;
		SysScanDesc scan;

		ScanKeyInit(&key, Anum_pg_subscription_rel_srrelid, BTEqualStrategyNumber, F_OIDEQ, ObjectIdGetDatum(lfirst_oid(cell)));
		scan = systable_beginscan(links, SubscriptionRelSrrelidSrsubidIndexId, true, NULL, 1, &key);
		for (HeapTuple tuple = systable_getnext(scan); tuple != NULL; tuple = systable_getnext(scan))
			subscriptions = lappend_oid(subscriptions, ((Form_pg_subscription_rel) GETSTRUCT(tuple))->srsubid);
		systable_endscan(scan);
	}
	table_close(links, AccessShareLock);
	return subscriptions;
}

static void
report_published(Oid relid, const char *publication)
{
	ereport(ERROR,
			errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			errmsg("publications are not supported on encrypted tables"),
			errdetail("Publication \"%s\" would include encrypted table \"%s\".", publication, get_rel_name(relid)),
			errhint("Publish only plaintext tables, by name or from a schema of their own."));
}

static void
report_subscribed(Oid relid, const char *subscription)
{
	ereport(ERROR,
			errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			errmsg("subscriptions are not supported on encrypted tables"),
			errdetail("Subscription \"%s\" would write to encrypted table \"%s\".", subscription, get_rel_name(relid)),
			errhint("Subscribe into a plaintext table, or copy the rows through the proxy."));
}

void
slrq_refuse_replicated_table(Oid relid)
{
	bool is_partitioned = get_rel_relkind(relid) == RELKIND_PARTITIONED_TABLE;
	ListCell *cell;

	foreach(cell, is_partitioned ? find_all_inheritors(relid, NoLock, NULL) : list_make1_oid(relid))
	{
		Oid table = lfirst_oid(cell);
		List *publications;
		List *subscriptions;

		if (!slrq_relid_is_encrypted(table))
			continue;
		lock_for_table_command();
		publications = publications_of(table);
		if (publications != NIL)
			report_published(table, get_publication_name(linitial_oid(publications), false));
		subscriptions = subscriptions_of(table);
		if (subscriptions != NIL)
			report_subscribed(table, get_subscription_name(linitial_oid(subscriptions), false));
	}
}

void
slrq_check_publication(const char *name)
{
	Oid publication;
	ListCell *cell;

	CommandCounterIncrement();
	publication = get_publication_oid(name, false);
	lock_for_replication_command();
	foreach(cell, all_encrypted_tables())
	{
		if (list_member_oid(publications_of(lfirst_oid(cell)), publication))
			report_published(lfirst_oid(cell), name);
	}
}

void
slrq_check_subscription(const char *name, bool has_new_slot)
{
	DropSubscriptionStmt drop = {.type = T_DropSubscriptionStmt, .subname = pstrdup(name)};
	Oid subscription;
	ListCell *cell;

	CommandCounterIncrement();
	subscription = get_subscription_oid(name, false);
	lock_for_replication_command();
	foreach(cell, all_encrypted_tables())
	{
		if (!list_member_oid(subscriptions_of(lfirst_oid(cell)), subscription))
			continue;

		/* The rollback would leave the slot on the publisher, where it holds back the log. */
		if (has_new_slot)
			DropSubscription(&drop, true);
		report_subscribed(lfirst_oid(cell), name);
	}
}

/* A proxy serves one database, so only this one has encrypted tables. */
void
slrq_check_template(CreatedbStmt *statement)
{
	ListCell *cell;

	foreach(cell, statement->options)
	{
		DefElem *option = lfirst_node(DefElem, cell);

		if (strcmp(option->defname, "template") != 0 || option->arg == NULL)
			continue;
		if (get_database_oid(defGetString(option), true) == MyDatabaseId && all_encrypted_tables() != NIL)
			ereport(ERROR,
					errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
					errmsg("CREATE DATABASE ... TEMPLATE is not supported for a database with encrypted tables"),
					errhint("Copy the database with pg_dump."));
	}
}
