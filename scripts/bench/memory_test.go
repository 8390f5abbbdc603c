//go:build linux

package bench

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"
)

var anonymous = regexp.MustCompile(`RssAnon:\s*(\d+)`)

// ownMemory returns what a process has that the kernel cannot reclaim, or the most among its descendants.
func ownMemory(pid string) (bytes int64) {
	status, _ := os.ReadFile("/proc/" + pid + "/status") // it may have ended
	if match := anonymous.FindSubmatch(status); match != nil {
		bytes, _ = strconv.ParseInt(string(match[1]), 10, 64)
		bytes <<= 10
	}

	children, _ := os.ReadFile(fmt.Sprintf("/proc/%s/task/%[1]s/children", pid))
	for child := range strings.FieldsSeq(string(children)) {
		bytes = max(bytes, ownMemory(child))
	}
	return bytes
}

// watchMemory samples ownMemory, since the kernel keeps no peak of it.
func watchMemory(pid int) (peak func() int64) {
	result := make(chan int64)

	go func() {
		ticker := time.NewTicker(50 * time.Millisecond)
		defer ticker.Stop()

		for most := int64(0); ; {
			select {
			case <-ticker.C:
				most = max(most, ownMemory(strconv.Itoa(pid)))
			case result <- most:
				return
			}
		}
	}()
	return func() int64 { return <-result }
}
