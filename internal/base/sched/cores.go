// Package sched helps goroutines share the machine: it counts the cores, and has a
// mutex that can be waited for with a context.
package sched

import "runtime"

var count = runtime.GOMAXPROCS(0)

// Cores returns how many goroutines can compute at once. The Go scheduler's own
// setting stops saying that once a mount has raised it.
func Cores() int { return count }

// AllowForWaiting gives the scheduler room for threads that spend their time
// blocked in a system call. Each holds one of its processors, which is otherwise
// taken away and handed back around every call.
func AllowForWaiting(threads int) { runtime.GOMAXPROCS(count + threads) }
