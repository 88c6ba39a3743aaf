/*-------------------------------------------------------------------------
 *
 * maintenance.c
 *	  Sessions in which the proxy repairs, dumps or restores the catalog.
 *
 * Such a session works on definitions alone.  Encrypted tables look empty in
 * it, and nothing that it does reaches the DSP.  No other session may add to
 * the schema slrq.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/multixact.h"
#include "access/relation.h"
#include "commands/defrem.h"
#include "commands/vacuum.h"
#include "fmgr.h"
#include "storage/lmgr.h"
#include "tcop/utility.h"
#include "utils/guc.h"

#include "registry.h"

static bool maintenance;
static ProcessUtility_hook_type previous_process_utility_hook;

PG_FUNCTION_INFO_V1(slrq_set_row_count);

bool
slrq_in_maintenance(void)
{
	/* A client's session must never lose rows, even if it is a superuser's. */
	return maintenance && !slrq_has_proxy();
}

/*
 * A restored foreign key held when the dump was made.  Checking it again would
 * fail if it refers to an encrypted table, because that looks empty.
 */
static void
trust_foreign_keys(AlterTableStmt *statement)
{
	ListCell *cell;

	foreach(cell, statement->cmds)
	{
		AlterTableCmd *command = lfirst_node(AlterTableCmd, cell);

		if (command->subtype == AT_AddConstraint && castNode(Constraint, command->def)->contype == CONSTR_FOREIGN)
			castNode(Constraint, command->def)->skip_validation = true;
	}
}

/* Returns the schema in which a statement creates a function, a table or a view. */
static const char *
target_schema(Node *statement)
{
	if (IsA(statement, CreateStmt))
		return ((CreateStmt *) statement)->relation->schemaname;
	if (IsA(statement, ViewStmt))
		return ((ViewStmt *) statement)->view->schemaname;
	if (IsA(statement, CreateFunctionStmt))
	{
		List *name = ((CreateFunctionStmt *) statement)->funcname;

		return list_length(name) == 2 ? strVal(linitial(name)) : NULL;
	}
	if (IsA(statement, CreateExtensionStmt))
	{
		ListCell *cell;

		foreach(cell, ((CreateExtensionStmt *) statement)->options)
		{
			if (strcmp(lfirst_node(DefElem, cell)->defname, "schema") == 0)
				return defGetString(lfirst_node(DefElem, cell));
		}
	}
	return NULL;
}

/*
 * A dump of the first release has that release's schema slrq, whose event
 * triggers would break all later DDL.  This guards against such accidents.
 */
static void
protect_schema(Node *statement)
{
	const char *schema = target_schema(statement);

	if (schema != NULL && strcmp(schema, "slrq") == 0 && OidIsValid(slrq_registry_oid()))
		ereport(ERROR,
				(errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
				 errmsg("the schema slrq belongs to the proxy"),
				 errhint("Create the object in another schema.")));
}

static void
process_utility(PlannedStmt *plan, const char *text, bool read_only_tree, ProcessUtilityContext context,
				ParamListInfo parameters, QueryEnvironment *environment, DestReceiver *receiver, QueryCompletion *completion)
{
	ProcessUtility_hook_type next = previous_process_utility_hook ? previous_process_utility_hook : standard_ProcessUtility;

	if (!slrq_in_maintenance())
		protect_schema(plan->utilityStmt);
	else if (IsA(plan->utilityStmt, AlterTableStmt))
	{
		plan = (PlannedStmt *) copyObjectImpl(plan);
		trust_foreign_keys((AlterTableStmt *) plan->utilityStmt);
	}
	next(plan, text, read_only_tree, context, parameters, environment, receiver, completion);
}

void
slrq_init_maintenance(void)
{
	DefineCustomBoolVariable("slrq.maintenance",
							 "Makes encrypted tables look empty, so that the proxy can repair or restore the catalog.",
							 "It has no effect in a session that came through the proxy.",
							 &maintenance, false, PGC_SUSET,
							 GUC_NO_SHOW_ALL | GUC_NOT_IN_SAMPLE | GUC_DISALLOW_IN_FILE,
							 NULL, NULL, NULL);
	previous_process_utility_hook = ProcessUtility_hook;
	ProcessUtility_hook = process_utility;
}

/*
 * slrq.set_row_count(table, rows) updates pg_class.reltuples in place, as
 * ANALYZE does.  It leaves a busy table alone.
 */
Datum
slrq_set_row_count(PG_FUNCTION_ARGS)
{
	Oid relid = PG_GETARG_OID(0);
	bool locked = ConditionalLockRelationOid(relid, ShareUpdateExclusiveLock);
	Relation rel;

	if (!locked)
		PG_RETURN_VOID();
	rel = try_relation_open(relid, NoLock);
	if (rel == NULL)
		PG_RETURN_VOID();
	if (slrq_is_encrypted(rel))
		vac_update_relstats(rel, rel->rd_rel->relpages, (double) PG_GETARG_INT64(1), 0 NO_FROZEN_PAGES,
							false, InvalidTransactionId, InvalidMultiXactId, NULL, NULL, true);
	relation_close(rel, NoLock);
	PG_RETURN_VOID();
}
