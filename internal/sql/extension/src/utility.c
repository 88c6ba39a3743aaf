/*-------------------------------------------------------------------------
 *
 * utility.c
 *	  Adjusts the utility commands that assume a table is a heap.
 *
 * PostgreSQL runs every command itself.  The hooks here do some work before a
 * command and some after it, in the same transaction.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/namespace.h"
#include "catalog/objectaccess.h"
#include "commands/defrem.h"
#include "foreign/foreign.h"
#include "miscadmin.h"
#include "tcop/utility.h"
#include "utils/builtins.h"
#include "utils/guc.h"
#include "utils/lsyscache.h"
#include "utils/typcache.h"

#include "utility.h"

/* What is known about a command while it runs. */
typedef struct Command
{
	Node *statement;

	bool encrypts;		  /* the command makes an encrypted table */
	Oid partition_method; /* to be recorded for a partitioned table */
	SlrqOptions options;
	Oid created; /* the first table that the command has made */

	List *altered;	/* the relations that SET SCHEMA has moved */
	List *widened;	/* the relations that have gained a column */
	List *rewrites; /* see type_change.c */
} Command;

static ProcessUtility_hook_type next_process_utility;
static object_access_hook_type next_object_access;

/* The innermost running command, or NULL. */
static Command *running;

/* NULL stands for the default method. */
static bool
method_encrypts(const char *name)
{
	return slrq_is_encrypted_method(get_table_am_oid(name ? name : default_table_access_method, true));
}

static void
require_right_to_encrypt(void)
{
	Oid server = get_foreign_server_oid("slrq", false);
	Datum permitted = DirectFunctionCall2(has_server_privilege_id, ObjectIdGetDatum(server), CStringGetTextDatum("USAGE"));

	if (!DatumGetBool(permitted))
		ereport(ERROR,
				errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
				errmsg("permission denied for foreign server slrq"),
				errhint("Making an encrypted table takes USAGE on it."));
}

/* IF NOT EXISTS must not pass over a plaintext table, which the caller would go on to fill. */
static void
refuse_plaintext_namesake(RangeVar *name)
{
	Oid relid = get_relname_relid(name->relname, RangeVarGetCreationNamespace(name));
	char kind = get_rel_relkind(relid);

	if ((kind == RELKIND_RELATION || kind == RELKIND_MATVIEW) && !slrq_relid_is_encrypted(relid))
		ereport(ERROR,
				errcode(ERRCODE_DUPLICATE_TABLE),
				errmsg("relation \"%s\" already exists", name->relname),
				errdetail("It is not an encrypted table."));
}

static void
before_create_table(Command *command, CreateStmt *create)
{
	char *method = create->accessMethod;

	if (method == NULL && create->partbound != NULL)
		method = get_am_name(slrq_method_of_partition(linitial(create->inhRelations)));
	command->encrypts = method_encrypts(method);
	if (create->partspec == NULL)
		create->accessMethod = method;
	if (!command->encrypts)
		return;

	create->options = slrq_take_options(create->options, &command->options);
	if (create->if_not_exists)
		refuse_plaintext_namesake(create->relation);
	if (create->partspec != NULL && create->accessMethod != NULL && !PARTITIONED_TABLES_HAVE_METHODS)
	{
		command->partition_method = get_table_am_oid(method, false);
		create->accessMethod = NULL;
	}
}

static void
before_create_table_as(Command *command, CreateTableAsStmt *create)
{
	command->encrypts = method_encrypts(create->into->accessMethod);
	if (!command->encrypts)
		return;
	create->into->options = slrq_take_options(create->into->options, &command->options);
	if (create->if_not_exists)
		refuse_plaintext_namesake(create->into->rel);
}

/* Returns the command that makes a table, which may be under EXPLAIN, or NULL. */
static Node *
table_creation(Node *statement)
{
	if (IsA(statement, ExplainStmt))
		statement = castNode(Query, ((ExplainStmt *) statement)->query)->utilityStmt;
	if (statement != NULL && (IsA(statement, CreateStmt) || IsA(statement, CreateTableAsStmt)))
		return statement;
	return NULL;
}

static AlterTableCmd *
find_subcommand(AlterTableStmt *alter, AlterTableType type)
{
	ListCell *cell;

	foreach(cell, alter->cmds)
	{
		if (lfirst_node(AlterTableCmd, cell)->subtype == type)
			return lfirst(cell);
	}
	return NULL;
}

static void
before_alter_table(AlterTableStmt *alter)
{
	AlterTableCmd *set_method = find_subcommand(alter, AT_SetAccessMethod);

	if (set_method != NULL && method_encrypts(set_method->name))
		require_right_to_encrypt();
}

/* Returns the command to run, which is a copy if it has been changed. */
static PlannedStmt *
before_command(Command *command, PlannedStmt *plan)
{
	Node *statement = plan->utilityStmt;

	if (table_creation(statement) != NULL)
	{
		plan = (PlannedStmt *) copyObjectImpl(plan);
		statement = table_creation(plan->utilityStmt);
	}

	if (IsA(statement, CreateStmt))
		before_create_table(command, (CreateStmt *) statement);
	else if (IsA(statement, CreateTableAsStmt))
		before_create_table_as(command, (CreateTableAsStmt *) statement);
	else if (IsA(statement, AlterTableStmt))
		before_alter_table((AlterTableStmt *) statement);
	else if (IsA(statement, CreatedbStmt))
		slrq_check_template((CreatedbStmt *) statement);
	else if (IsA(statement, AlterEnumStmt) && ((AlterEnumStmt *) statement)->oldVal != NULL)
		command->rewrites = slrq_before_renaming_label(command->rewrites, (AlterEnumStmt *) statement);
	return plan;
}

static void
after_create(Command *command, const char *text)
{
	CommandCounterIncrement();
	if (OidIsValid(command->partition_method))
		slrq_record_partition_method(command->created, command->partition_method);
	slrq_refuse_replicated_table(command->created);
	slrq_apply_options(command->created, &command->options, text);
}

static void
after_alter_table(AlterTableStmt *alter)
{
	bool sets_method = find_subcommand(alter, AT_SetAccessMethod) != NULL;
	AlterTableCmd *attach = find_subcommand(alter, AT_AttachPartition);
	RangeVar *name = attach ? castNode(PartitionCmd, attach->def)->name : alter->relation;
	Oid relid;

	if (!sets_method && attach == NULL && find_subcommand(alter, AT_SetLogged) == NULL)
		return;
	CommandCounterIncrement();
	relid = RangeVarGetRelid(name, NoLock, true);
	slrq_refuse_replicated_table(relid);
	if (sets_method && slrq_relid_is_encrypted(relid))
		slrq_delete_plaintext_statistics(relid);
}

/* The command may have moved a table by itself, or along with an extension. */
static void
after_set_schema(Command *command)
{
	ListCell *cell;

	CommandCounterIncrement();
	foreach(cell, command->altered)
		slrq_refuse_replicated_table(lfirst_oid(cell));
}

/* A plaintext table or a composite type counts too, since it may be the type of an encrypted column. */
static void
hold_added_types(List *relids)
{
	ListCell *cell;

	foreach(cell, relids)
	{
		Oid row_type = get_rel_type_id(lfirst_oid(cell));

		if (OidIsValid(row_type))
			slrq_hold_column_types(lookup_rowtype_tupdesc_copy(row_type, -1));
	}
}

static bool
creates_slot(CreateSubscriptionStmt *create)
{
	ListCell *cell;

	foreach(cell, create->options)
	{
		DefElem *option = lfirst_node(DefElem, cell);

		if (strcmp(option->defname, "create_slot") == 0)
			return defGetBoolean(option);
	}
	return true;
}

static bool
refreshes_tables(AlterSubscriptionStmt *alter)
{
	return alter->kind == ALTER_SUBSCRIPTION_REFRESH || alter->kind == ALTER_SUBSCRIPTION_SET_PUBLICATION ||
		   alter->kind == ALTER_SUBSCRIPTION_ADD_PUBLICATION;
}

static void
after_command(Command *command, const char *text)
{
	Node *statement = command->statement;

	slrq_finish_rewrites(command->rewrites);
	hold_added_types(command->widened);

	if (command->encrypts && OidIsValid(command->created))
		after_create(command, text);
	else if (IsA(statement, AlterTableStmt))
		after_alter_table((AlterTableStmt *) statement);
	else if (IsA(statement, AlterObjectSchemaStmt))
		after_set_schema(command);
	else if (IsA(statement, CreatePublicationStmt))
		slrq_check_publication(((CreatePublicationStmt *) statement)->pubname);
	else if (IsA(statement, AlterPublicationStmt) && ((AlterPublicationStmt *) statement)->action != AP_DropObjects)
		slrq_check_publication(((AlterPublicationStmt *) statement)->pubname);
	else if (IsA(statement, CreateSubscriptionStmt))
		slrq_check_subscription(((CreateSubscriptionStmt *) statement)->subname, creates_slot((CreateSubscriptionStmt *) statement));
	else if (IsA(statement, AlterSubscriptionStmt) && refreshes_tables((AlterSubscriptionStmt *) statement))
		slrq_check_subscription(((AlterSubscriptionStmt *) statement)->subname, false);
}

static void
on_process_utility(PlannedStmt *plan, const char *text, bool read_only_tree, ProcessUtilityContext context,
				   ParamListInfo parameters, QueryEnvironment *environment, DestReceiver *receiver, QueryCompletion *completion)
{
	ProcessUtility_hook_type process = next_process_utility ? next_process_utility : standard_ProcessUtility;
	Command command = {.statement = plan->utilityStmt};
	Command *outer = running;
	PlannedStmt *volatile adjusted;

	if (slrq_in_maintenance())
	{
		process(plan, text, read_only_tree, context, parameters, environment, receiver, completion);
		return;
	}
	adjusted = before_command(&command, plan);
	running = &command;
	PG_TRY();
	{
		process(adjusted, text, read_only_tree, context, parameters, environment, receiver, completion);
	}
	PG_FINALLY();
	{
		running = outer;
	}
	PG_END_TRY();
	after_command(&command, text);
}

/*
 * REFRESH ... CONCURRENTLY keeps the changed rows in a temporary table of the
 * default method.  The command restores all settings when it ends.
 */
static void
encrypt_temporary_tables(Oid method)
{
	set_config_option("default_table_access_method", get_am_name(method), PGC_USERSET, PGC_S_SESSION, GUC_ACTION_SAVE, true, 0, false);
}

/*
 * The catalog's new rows are not visible yet, but the relation cache has the
 * relation.  It may be the transient table that a rewrite fills.
 */
static void
note_created(Command *command, Oid relid)
{
	Relation rel = RelationIdGetRelation(relid);
	bool is_encrypted = slrq_is_encrypted(rel);
	bool is_table = is_encrypted || rel->rd_rel->relkind == RELKIND_PARTITIONED_TABLE;

	if (is_table && command->encrypts && !OidIsValid(command->created))
	{
		command->created = relid;
		if (is_encrypted)
			require_right_to_encrypt();
	}
	if (is_encrypted)
		slrq_hold_column_types(CreateTupleDescCopy(RelationGetDescr(rel)));
	if (is_encrypted && IsA(command->statement, RefreshMatViewStmt))
		encrypt_temporary_tables(rel->rd_rel->relam);
	RelationClose(rel);
}

static void
on_object_access(ObjectAccessType access, Oid class, Oid object, int column, void *argument)
{
	bool drops_field = access == OAT_DROP && column > 0;

	if (next_object_access)
		next_object_access(access, class, object, column, argument);
	if (class != RelationRelationId || slrq_in_maintenance())
		return;

	/* ON COMMIT actions drop objects outside any command, or under a CALL or a DO that commits. */
	if (running == NULL || IsA(running->statement, CallStmt) || IsA(running->statement, DoStmt))
	{
		if (drops_field)
			slrq_refuse_dropping_field(object);
	}
	else if (drops_field)
		running->rewrites = slrq_before_dropping_field(running->rewrites, object);
	else if (access == OAT_DROP)
		running->rewrites = slrq_cancel_rewrite(running->rewrites, object);
	else if (access == OAT_POST_CREATE && column == 0)
		note_created(running, object);
	else if (access == OAT_POST_CREATE)
		running->widened = list_append_unique_oid(running->widened, object);
	else if (access == OAT_POST_ALTER && IsA(running->statement, AlterObjectSchemaStmt))
		running->altered = lappend_oid(running->altered, object);
}

void
slrq_init_utility(void)
{
	next_process_utility = ProcessUtility_hook;
	ProcessUtility_hook = on_process_utility;
	next_object_access = object_access_hook;
	object_access_hook = on_object_access;
	slrq_init_size();
}
