/*-------------------------------------------------------------------------
 *
 * transaction.c
 *	  Keeps the proxy's transaction in step with the engine's.
 *
 * The DSP commits first, and the engine second.  If the engine then failed,
 * the encrypted writes would stay.  So every step of PostgreSQL's commit that
 * can fail, and that can safely run twice, is run before the DSP is asked.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/relation.h"
#include "access/xact.h"
#include "commands/tablecmds.h"
#include "libpq/pqformat.h"
#include "miscadmin.h"
#include "storage/predicate.h"
#include "storage/procarray.h"
#include "utils/snapmgr.h"

#include "core.h"
#include "registry.h"

PG_FUNCTION_INFO_V1(slrq_horizon);

static bool in_commit_actions;
static bool past_pre_commit;
static bool committed_at_dsp;
static bool may_have_committed_at_dsp;
static bool has_redefined;

bool
slrq_storage_is_off(void)
{
	return past_pre_commit || IsBinaryUpgrade || slrq_in_maintenance();
}

bool
slrq_in_commit_actions(void)
{
	return in_commit_actions;
}

/* Has the proxy make a table's new sealed definition, and registers that in the engine. */
static void
redefine_table(SlrqChangedTable *changed)
{
	SlrqRegistration none = {0};
	SlrqRegistration *was = changed->was ? changed->was : &none;
	SlrqTable *table = NULL;
	StringInfo request;
	StringInfo reply;
	char *table_id;
	char *meta;

	if (changed->definition)
	{
		Relation rel = relation_open(changed->relid, AccessShareLock);

		/* DDL under a weak lock may have registered another definition meanwhile. */
		slrq_invalidate_shape(rel);

		/* Loading an index simplifies its expressions, which can call functions. */
		PushActiveSnapshot(GetTransactionSnapshot());
		table = slrq_open_table(rel);
		PopActiveSnapshot();
		relation_close(rel, NoLock);
	}
	request = slrq_begin_request(SLRQ_REQUEST_DEFINE);
	slrq_put_string(request, was->table_id);
	slrq_put_string(request, was->meta);
	slrq_put_string(request, was->definition);
	slrq_put_string(request, changed->definition);
	if (table)
	{
		pq_sendint32(request, table->handle);
		pq_sendbyte(request, table->frozen);
	}
	reply = slrq_call();
	table_id = slrq_get_string(reply);
	meta = slrq_get_string(reply);
	slrq_register(changed, table ? table_id : NULL, table ? meta : NULL);
	has_redefined = true;
}

static bool
has_written(void)
{
	return TransactionIdIsValid(GetTopTransactionIdIfAny());
}

static void
run_commit_actions(void)
{
	in_commit_actions = true;
	PreCommit_on_commit_actions();
	in_commit_actions = false;
}

static void
request_commit(void)
{
	StringInfo request = slrq_begin_request(SLRQ_REQUEST_COMMIT);

	pq_sendint32(request, GetTopTransactionId());
	slrq_put_string(request, slrq_last_command());
	may_have_committed_at_dsp = true;
	PG_TRY();
	{
		slrq_call_commit();
	}
	PG_CATCH();
	{
		may_have_committed_at_dsp = geterrcode() == ERRCODE_TRANSACTION_RESOLUTION_UNKNOWN;
		PG_RE_THROW();
	}
	PG_END_TRY();
	committed_at_dsp = true;
}

static void
commit_at_dsp(void)
{
	ListCell *cell;
	bool has_tables = slrq_transaction_has_tables();

	if (has_tables)
	{
		slrq_check_keys(FirstCommandId);
		run_commit_actions();
	}
	foreach(cell, slrq_changed_tables(slrq_rebuilt_tables()))
		redefine_table(lfirst(cell));
	if (!slrq_proxy_has_transaction())
		return;

	/* DDL such as RENAME commits at the DSP without having used a table. */
	if (!has_tables)
		run_commit_actions();

	slrq_lock_catalog();
	PreCommit_CheckForSerializationFailure();
	slrq_note_commit();
	request_commit();

	/* Nothing may cancel the engine's half now.  An error resets the count by itself. */
	HOLD_INTERRUPTS();
}

static void
refuse_prepare(void)
{
	if (slrq_transaction_has_tables() || (has_written() && slrq_changed_tables(NIL) != NIL))
		ereport(ERROR,
				errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("PREPARE TRANSACTION is not supported on encrypted tables"),
				errhint("Commit a transaction that has used an encrypted table in one phase."));
}

/*
 * After DDL the backend waits for the proxy while it still holds its locks, so
 * that the next user of a table finds the commit finished.
 */
static void
end_transaction(bool committed)
{
	bool waits = committed && has_redefined;
	StringInfo message;

	if (!committed)
		slrq_report_failed_statement();
	if (slrq_begin_quiet_request(waits ? SLRQ_REQUEST_END : SLRQ_REQUEST_FORGET, &message))
	{
		if (!waits)
			pq_sendbyte(message, !committed);
		slrq_post_quietly();
		slrq_flush_quietly(waits);
	}
	if (committed_at_dsp && committed)
		RESUME_INTERRUPTS();
	if (committed_at_dsp && !committed)
		ereport(WARNING,
				errcode(ERRCODE_T_R_STATEMENT_COMPLETION_UNKNOWN),
				errmsg("the transaction's changes to encrypted tables are committed, and its other changes are not"));

	slrq_end_commit_note(may_have_committed_at_dsp && !committed);
	slrq_connection_end_transaction();
	slrq_statement_end_transaction();
	slrq_forget_tables();
	in_commit_actions = false;
	past_pre_commit = false;
	committed_at_dsp = false;
	may_have_committed_at_dsp = false;
	has_redefined = false;
}

static void
on_transaction_event(XactEvent event, void *argument)
{
	switch (event)
	{
		case XACT_EVENT_PRE_COMMIT:
			if (has_written() && !slrq_storage_is_off())
				commit_at_dsp();
			past_pre_commit = true;
			break;
		case XACT_EVENT_PRE_PREPARE:
			refuse_prepare();
			break;
		case XACT_EVENT_COMMIT:
		case XACT_EVENT_PARALLEL_COMMIT:
		case XACT_EVENT_PREPARE:
			end_transaction(true);
			break;
		case XACT_EVENT_ABORT:
		case XACT_EVENT_PARALLEL_ABORT:
			end_transaction(false);
			break;
		default:
			break;
	}
}

/* Others may be waiting for the rows that the subtransaction has locked, so the proxy hears of it at once. */
static void
on_subtransaction_event(SubXactEvent event, SubTransactionId id, SubTransactionId parent, void *argument)
{
	StringInfo message;

	if (event != SUBXACT_EVENT_ABORT_SUB)
		return;
	slrq_report_failed_statement();
	if (!slrq_begin_quiet_request(SLRQ_REQUEST_ROLLBACK_TO, &message) || !TransactionIdIsValid(GetCurrentTransactionIdIfAny()))
		return;
	pq_sendint32(message, GetCurrentTransactionIdIfAny());
	slrq_post_quietly();
	slrq_flush_quietly(false);
}

/* slrq.horizon() returns the oldest transaction id that a snapshot in this cluster may not see. */
Datum
slrq_horizon(PG_FUNCTION_ARGS)
{
	PG_RETURN_INT64(GetOldestNonRemovableTransactionId(NULL));
}

void
slrq_init_transaction(void)
{
	RegisterXactCallback(on_transaction_event, NULL);
	RegisterSubXactCallback(on_subtransaction_event, NULL);
}
