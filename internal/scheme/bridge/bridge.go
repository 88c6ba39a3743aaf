// Package bridge lets package stored use the insides of package slrq, without slrq
// exporting them to other modules.
package bridge

// Library is set when package slrq is initialised. Its methods mention slrq's types, which
// this package cannot import, so package stored declares them and asserts the type.
var Library any
