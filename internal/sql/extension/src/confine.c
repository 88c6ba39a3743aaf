/*-------------------------------------------------------------------------
 *
 * confine.c
 *	  Keeps the rows of encrypted tables off the engine's disk.
 *
 * A row could reach the disk in a temporary file, such as a sort's or a held
 * cursor's, or in the server's log.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/xact.h"
#include "fmgr.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "tcop/tcopprot.h"
#include "utils/builtins.h"
#include "utils/guc.h"

#include "slrq.h"

/* A sort that may not spill gets at least this much memory, in kilobytes. */
#define CONFINED_WORK_MEM (1024 * 1024)

PG_FUNCTION_INFO_V1(slrq_unsafe_settings);

/* The temp_file_limit to put back when the transaction ends, or 0. */
static int lifted_limit = 0;

/* Reports whether a setting of another module exists and has another value. */
static bool
differs(const char *name, const char *safe)
{
	const char *value = GetConfigOption(name, true, false);

	return value != NULL && strcmp(value, safe) != 0;
}

/* Lists, as they should be, the settings that could put a row in the log. */
static List *
unsafe_settings(void)
{
	const struct
	{
		bool unsafe;
		char *remedy;
	} checks[] = {
		{log_statement != LOGSTMT_NONE, "log_statement = none"},
		{log_min_messages != LOG && log_min_messages < FATAL, "log_min_messages = log"},
		{log_min_error_statement != PANIC, "log_min_error_statement = panic"},
		{log_min_duration_statement != -1, "log_min_duration_statement = -1"},
		{log_min_duration_sample != -1, "log_min_duration_sample = -1"},
		{log_xact_sample_rate > 0, "log_transaction_sample_rate = 0"},
		{log_parameter_max_length_on_error != 0, "log_parameter_max_length_on_error = 0"},
		{Debug_print_parse, "debug_print_parse = off"},
		{Debug_print_rewritten, "debug_print_rewritten = off"},
		{Debug_print_plan, "debug_print_plan = off"},
		{differs("auto_explain.log_min_duration", "-1"), "auto_explain.log_min_duration = -1"},
		{differs("pg_stat_statements.track", "none"), "pg_stat_statements.track = none"}};
	List *remedies = NIL;

	for (size_t i = 0; i < lengthof(checks); i++)
	{
		if (checks[i].unsafe)
			remedies = lappend(remedies, checks[i].remedy);
	}
	return remedies;
}

static void
refuse_unsafe_settings(void)
{
	List *remedies = unsafe_settings();
	StringInfoData hint;
	ListCell *cell;

	if (remedies == NIL)
		return;
	initStringInfo(&hint);
	foreach(cell, remedies)
		appendStringInfo(&hint, "%s%s", hint.len > 0 ? ", " : "", (char *) lfirst(cell));
	ereport(ERROR,
			errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg("this session's settings could put rows of an encrypted table in the engine's log"),
			errhint("Set %s.", hint.data));
}

/* Allows temporary files again.  Held cursors have been filled by now. */
static void
end_ban(XactEvent event, void *arg)
{
	if (event != XACT_EVENT_COMMIT && event != XACT_EVENT_ABORT && event != XACT_EVENT_PREPARE)
		return;
	if (temp_file_limit == 0)
		temp_file_limit = lifted_limit;
	lifted_limit = 0;
}

/*
 * Bans temporary files until the transaction ends.  SET LOCAL would not do: a
 * rollback to a savepoint undoes it, while a variable or an outer query still
 * holds the rows.  So this assigns to the setting's variable.
 */
static void
ban_temporary_files(void)
{
	static bool registered = false;

	if (temp_file_limit == 0)
		return;
	if (!registered)
	{
		RegisterXactCallback(end_ban, NULL);
		registered = true;
	}
	lifted_limit = temp_file_limit;
	temp_file_limit = 0;
}

void
slrq_confine(void)
{
	refuse_unsafe_settings();
	ban_temporary_files();
	if (lifted_limit != 0 && work_mem < CONFINED_WORK_MEM && !IsInParallelMode())
		set_config_option("work_mem", "1GB", PGC_USERSET, PGC_S_SESSION, GUC_ACTION_LOCAL, true, 0, false);
}

/* slrq.unsafe_settings() lets the proxy check the engine at its start. */
Datum
slrq_unsafe_settings(PG_FUNCTION_ARGS)
{
	List *remedies = unsafe_settings();
	FuncCallContext *calls;
	int next;

	if (SRF_IS_FIRSTCALL())
		SRF_FIRSTCALL_INIT();
	calls = SRF_PERCALL_SETUP();
	next = (int) calls->call_cntr;
	if (next >= list_length(remedies))
		SRF_RETURN_DONE(calls);
	SRF_RETURN_NEXT(calls, CStringGetTextDatum(list_nth(remedies, next)));
}
