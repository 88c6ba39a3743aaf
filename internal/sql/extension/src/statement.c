/*-------------------------------------------------------------------------
 *
 * statement.c
 *	  Follows where statements begin and end.
 *
 * When any statement ends, the unique keys of its new rows are checked.  When
 * a client's statement ends, the proxy writes its audit line, and a new epoch
 * begins.  All reads of an epoch share one look at the DSP's root, and a cache.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/xact.h"
#include "executor/executor.h"
#include "libpq/pqformat.h"
#include "tcop/pquery.h"
#include "tcop/utility.h"
#include "utils/timestamp.h"

#include "core.h"

/*
 * Parse, Bind and Execute each count as a statement's start.  If they follow
 * each other this closely, they share an epoch.
 */
#define SAME_STATEMENT_MS 10

static ExecutorStart_hook_type next_executor_start;
static ExecutorRun_hook_type next_executor_run;
static ExecutorFinish_hook_type next_executor_finish;
static ProcessUtility_hook_type next_process_utility;

static int nesting;
static uint32 epoch = 1;
static TimestampTz epoch_start;
static uint32 transaction_epoch; /* that of the transaction's snapshot, or 0 */

/* This is the start of the last statement in which a transaction ended.  A procedure can end several. */
static TimestampTz last_ending_statement;

/* The client's latest command, and the SQLSTATE of its failure until that is reported. */
static CommandTag command = CMDTAG_UNKNOWN;
static int failure;

uint32
slrq_current_epoch(void)
{
	TimestampTz start = GetCurrentStatementStartTimestamp();

	if (nesting == 0 && start != epoch_start)
	{
		if (start < epoch_start || TimestampDifferenceExceeds(epoch_start, start, SAME_STATEMENT_MS))
		{
			epoch++;
			epoch_start = start;
		}
	}
	return epoch;
}

uint32
slrq_snapshot_epoch(void)
{
	if (!IsolationUsesXactSnapshot())
		return slrq_current_epoch();
	if (transaction_epoch == 0)
		transaction_epoch = slrq_current_epoch();
	return transaction_epoch;
}

/* Returns the first word of the command, such as CREATE. */
const char *
slrq_last_command(void)
{
	static char word[NAMEDATALEN];
	const char *name = GetCommandTagName(command);

	strlcpy(word, name, Min(strcspn(name, " ") + 1, sizeof(word)));
	return word;
}

static void
end_statement(uint64 rows, int code)
{
	StringInfo message;

	epoch++;
	if (!slrq_begin_quiet_request(SLRQ_REQUEST_STATEMENT_END, &message))
		return;
	slrq_put_string(message, slrq_last_command());
	pq_sendint64(message, rows);
	slrq_put_string(message, code ? unpack_sql_state(code) : NULL);
	pq_sendbyte(message, IsTransactionBlock());
	slrq_put_open_epochs(message, transaction_epoch);
	slrq_post_quietly();
}

/* Outside a transaction block, the transaction's end follows at once and sends this along. */
static void
end_successful_statement(uint64 rows)
{
	end_statement(rows, 0);
	if (IsTransactionBlock() && slrq_proxy_has_transaction())
		slrq_flush();
}

void
slrq_report_failed_statement(void)
{
	if (failure != 0)
		end_statement(0, failure);
	failure = 0;
}

bool
slrq_statement_is_whole_transaction(void)
{
	return !IsTransactionBlock() && GetCurrentStatementStartTimestamp() != last_ending_statement;
}

void
slrq_statement_end_transaction(void)
{
	last_ending_statement = GetCurrentStatementStartTimestamp();
	transaction_epoch = 0;
	epoch++;
}

/* Deferred triggers and the planner also run queries at the top level, but outside any portal. */
static bool
enter_statement(CommandTag tag)
{
	bool is_clients = nesting == 0 && ActivePortal != NULL;

	slrq_current_epoch();
	if (is_clients)
		command = tag;
	nesting++;
	return is_clients;
}

static void
leave_failed_statement(bool is_clients)
{
	nesting--;
	if (is_clients)
		failure = geterrcode();
}

static bool
writes_rows(QueryDesc *query)
{
	return query->operation != CMD_SELECT || query->plannedstmt->hasModifyingCTE;
}

static void
on_executor_start(QueryDesc *query, int flags)
{
	slrq_current_epoch();
	(next_executor_start ? next_executor_start : standard_ExecutorStart)(query, flags);
}

static void
on_executor_run(EXECUTOR_RUN_PARAMETERS)
{
	bool is_clients;

	/* A portal reads at the epoch of its Bind, however late its Execute comes. */
	if (nesting == 0)
		epoch_start = GetCurrentStatementStartTimestamp();
	is_clients = enter_statement(CreateCommandTag((Node *) query->plannedstmt));
	PG_TRY();
	{
		(next_executor_run ? next_executor_run : standard_ExecutorRun)(EXECUTOR_RUN_ARGUMENTS);
	}
	PG_CATCH();
	{
		leave_failed_statement(is_clients);
		PG_RE_THROW();
	}
	PG_END_TRY();
	nesting--;
	if (is_clients && !writes_rows(query))
		end_successful_statement(query->estate->es_processed);
}

/* ExecutorFinish() completes the writes in WITH clauses, and then fires the AFTER triggers. */
static void
on_executor_finish(QueryDesc *query)
{
	ExecutorFinish_hook_type finish = next_executor_finish ? next_executor_finish : standard_ExecutorFinish;
	bool is_clients;

	if (!writes_rows(query))
	{
		finish(query);
		return;
	}
	is_clients = enter_statement(CreateCommandTag((Node *) query->plannedstmt));
	PG_TRY();
	{
		slrq_check_keys(query->estate->es_output_cid);
		finish(query);
		slrq_check_keys(query->estate->es_output_cid);
	}
	PG_CATCH();
	{
		leave_failed_statement(is_clients);
		PG_RE_THROW();
	}
	PG_END_TRY();
	nesting--;
	if (is_clients)
		end_successful_statement(query->estate->es_processed);
}

static void
on_process_utility(PlannedStmt *statement, const char *text, bool read_only_tree, ProcessUtilityContext context,
				   ParamListInfo parameters, QueryEnvironment *environment, DestReceiver *destination, QueryCompletion *completion)
{
	ProcessUtility_hook_type process = next_process_utility ? next_process_utility : standard_ProcessUtility;
	bool is_copy = IsA(statement->utilityStmt, CopyStmt);
	CommandId cid = is_copy ? GetCurrentCommandId(false) : InvalidCommandId;
	bool is_clients = enter_statement(CreateCommandTag(statement->utilityStmt));

	PG_TRY();
	{
		process(statement, text, read_only_tree, context, parameters, environment, destination, completion);
		if (is_copy)
			slrq_check_keys(cid);
	}
	PG_CATCH();
	{
		leave_failed_statement(is_clients);
		PG_RE_THROW();
	}
	PG_END_TRY();
	nesting--;
	if (is_clients)
		end_successful_statement(completion ? completion->nprocessed : 0);
}

void
slrq_init_statement(void)
{
	next_executor_start = ExecutorStart_hook;
	ExecutorStart_hook = on_executor_start;
	next_executor_run = ExecutorRun_hook;
	ExecutorRun_hook = on_executor_run;
	next_executor_finish = ExecutorFinish_hook;
	ExecutorFinish_hook = on_executor_finish;
	next_process_utility = ProcessUtility_hook;
	ProcessUtility_hook = on_process_utility;
}
