/*-------------------------------------------------------------------------
 *
 * distrust.c
 *	  Keeps a role's expressions from running with the proxy's rights.
 *
 * The proxy follows a stored definition as a superuser, but any role may have
 * written that definition.  There are no rows to evaluate it on.  Even so,
 * PostgreSQL folds calls with constant arguments, and runs a domain's
 * constraints to read a literal such as '{1}'::some_domain[].
 *
 * So while slrq.distrust is on, a function in SQL or a procedural language
 * runs as an unprivileged role, and a volatile function in C is refused.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/objectaccess.h"
#include "catalog/pg_authid.h"
#include "catalog/pg_language.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_type.h"
#include "commands/extension.h"
#include "fmgr.h"
#include "miscadmin.h"
#include "utils/guc.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#include "registry.h"

/* Every cluster has this role, and its one right is to run CHECKPOINT. */
#define UNPRIVILEGED_ROLE ROLE_PG_CHECKPOINT

static bool distrust;
static object_access_hook_type previous_object_access_hook;
static needs_fmgr_hook_type previous_needs_fmgr_hook;
static fmgr_hook_type previous_fmgr_hook;

/* How many watched calls are running, and what to restore after the outermost. */
static int depth;
static Oid outer_user;
static int outer_context;
static int outer_settings;

static bool
is_distrusting(void)
{
	return distrust && !creating_extension;
}

static bool
is_compiled(Oid function)
{
	HeapTuple tuple = SearchSysCache1(PROCOID, ObjectIdGetDatum(function));
	Oid language;

	if (!HeapTupleIsValid(tuple))
		elog(ERROR, "cache lookup failed for function %u", function);
	language = ((Form_pg_proc) GETSTRUCT(tuple))->prolang;
	ReleaseSysCache(tuple);
	return language == INTERNALlanguageId || language == ClanguageId;
}

/* These volatile functions change nothing, and a constraint may well use them. */
static bool
is_harmless(Oid function)
{
	static const char *const names[] = {"clock_timestamp", "gen_random_uuid", "random", "timeofday"};

	for (size_t i = 0; i < lengthof(names); i++)
	{
		if (function < FirstNormalObjectId && strcmp(get_func_name(function), names[i]) == 0)
			return true;
	}
	return false;
}

static void
on_object_access(ObjectAccessType access, Oid class, Oid object, int column, void *argument)
{
	if (previous_object_access_hook != NULL)
		previous_object_access_hook(access, class, object, column, argument);
	if (access != OAT_FUNCTION_EXECUTE || !is_distrusting() || depth > 0)
		return;
	if (func_volatile(object) == PROVOLATILE_VOLATILE && is_compiled(object) && !is_harmless(object))
		ereport(ERROR,
				(errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
				 errmsg("the proxy will not call the volatile function %s for a table's definition", get_func_name(object))));
}

static bool
needs_watching(Oid function)
{
	return (previous_needs_fmgr_hook != NULL && previous_needs_fmgr_hook(function)) || (is_distrusting() && !is_compiled(function));
}

/* Only a superuser can make an event trigger, so its function keeps its rights. */
static void
enter_function(Oid function)
{
	GetUserIdAndSecContext(&outer_user, &outer_context);
	outer_settings = NewGUCNestLevel();
	if (get_func_rettype(function) != EVENT_TRIGGEROID)
		SetUserIdAndSecContext(UNPRIVILEGED_ROLE, outer_context | SECURITY_LOCAL_USERID_CHANGE | SECURITY_RESTRICTED_OPERATION);
}

/* A function must not leave a setting such as search_path for the proxy's next statement. */
static void
leave_function(void)
{
	AtEOXact_GUC(false, outer_settings);
	SetUserIdAndSecContext(outer_user, outer_context);
}

static void
on_call(FmgrHookEventType event, FmgrInfo *function, Datum *private)
{
	if (previous_fmgr_hook != NULL)
		previous_fmgr_hook(event, function, private);
	if (event == FHET_START && (depth > 0 || is_distrusting()))
	{
		if (depth == 0)
			enter_function(function->fn_oid);
		depth++;
	}
	else if (event != FHET_START && depth > 0)
	{
		depth--;

		/* After an error, the transaction's abort restores both. */
		if (depth == 0 && event == FHET_END)
			leave_function();
	}
}

void
slrq_init_distrust(void)
{
	DefineCustomBoolVariable("slrq.distrust",
							 "Keeps the expressions in a table's definition from running with a superuser's rights.",
							 NULL, &distrust, false, PGC_SUSET,
							 GUC_NO_SHOW_ALL | GUC_NOT_IN_SAMPLE | GUC_DISALLOW_IN_FILE,
							 NULL, NULL, NULL);
	previous_object_access_hook = object_access_hook;
	object_access_hook = on_object_access;
	previous_needs_fmgr_hook = needs_fmgr_hook;
	needs_fmgr_hook = needs_watching;
	previous_fmgr_hook = fmgr_hook;
	fmgr_hook = on_call;
}
