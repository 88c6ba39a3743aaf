// Package planner tests, through the whole product, how reads of encrypted tables are
// planned: what narrows them, what EXPLAIN says, the statistics, and what the clouds see.
package planner
