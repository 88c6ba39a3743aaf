/* The macros of PostgreSQL that cppcheck cannot parse or would misjudge. */
#define PG_MODULE_MAGIC extern int module_magic
#define PG_FUNCTION_ARGS FunctionCallInfo fcinfo
#define PG_FUNCTION_INFO_V1(name) extern int name##_info
#define PG_TRY() if (setjmp(0) == 0) {
#define PG_CATCH() } else {
#define PG_FINALLY() } {
#define PG_END_TRY() }
#define PG_RE_THROW() abort()
#define PGDLLEXPORT
#define INT64_FORMAT "%ld"
#define UINT64_FORMAT "%lu"
#define pg_attribute_noreturn()
#define pg_attribute_printf(format, first)
#define pg_attribute_unused()
#define foreach(cell, list) for (cell = list_head(list); cell != NULL; cell = lnext(list, cell))
#define forboth(a, first, b, second) \
	for (a = list_head(first), b = list_head(second); a != NULL; a = lnext(first, a), b = lnext(second, b))
#define dlist_foreach(iter, list) for (iter.cur = first_of(list); iter.cur != NULL; iter.cur = next_of(iter.cur))
#define dlist_foreach_modify(iter, list) dlist_foreach(iter, list)

#define WARNING 19
#define ERROR 21
#define FATAL 22
#define ereport(level, ...) do { report(__VA_ARGS__); if ((level) >= ERROR) abort(); } while (0)
#define elog(level, ...) ereport(level, __VA_ARGS__)
