// Package cores knows how many cores the process may use, which the Go scheduler's
// own setting stops saying once a mount has raised it.
package cores

import "runtime"

var count = runtime.GOMAXPROCS(0)

// Count returns how many goroutines can compute at once.
func Count() int { return count }

// AllowForWaiting gives the scheduler room for threads that spend their time
// blocked in a system call. Each holds one of its processors, which is otherwise
// taken away and handed back around every call.
func AllowForWaiting(threads int) { runtime.GOMAXPROCS(count + threads) }
