package main

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/service/statuspage"
)

// parsedFlag is a flag that a function reads. The help shows no default for it.
type parsedFlag struct {
	kind string
	set  func(string) error
}

func (f parsedFlag) Set(text string) error { return f.set(text) }
func (f parsedFlag) Type() string          { return f.kind }
func (f parsedFlag) String() string        { return "" }

func flagOf[T any](target *T, kind string, parse func(string) (T, error)) pflag.Value {
	return parsedFlag{kind: kind, set: func(text string) (err error) {
		*target, err = parse(text)
		return err
	}}
}

func pathFlag(target *string, kind string) pflag.Value {
	return flagOf(target, kind, func(text string) (string, error) { return units.ParsePath(text, "") })
}

func durationFlag(target *time.Duration) pflag.Value {
	return flagOf(target, "DURATION", units.ParseDuration)
}

func sizeFlag(target *int64, least int64) pflag.Value {
	return flagOf(target, "SIZE", func(text string) (int64, error) {
		size, err := units.ParseSize(text)
		if err == nil && size < least {
			err = fmt.Errorf("it must be at least %s; write the unit too, as in 64M", units.FormatSize(least))
		}

		return size, err
	})
}

func shareFlag(target *float64) pflag.Value {
	return flagOf(target, "SHARE", func(text string) (float64, error) {
		share, err := units.ParseShare(text)
		if err == nil && share == 0 {
			err = fmt.Errorf("it must be more than %s", text)
		}

		return share, err
	})
}

func listenFlag(target *string) pflag.Value {
	return flagOf(target, "ADDR", statuspage.ParseAddress)
}

func parsePoint(text string) (archive.Point, error) {
	when, err := units.ParseWhen(text, time.Now())
	return archive.Point(when), err
}

func addAtFlag(flags *pflag.FlagSet, target *archive.Point) {
	flags.Var(flagOf(target, "WHEN", parsePoint), "at", "the archive as it was: @ and a snapshot's name, a commit number, a date, a time or an age such as 2h")
}

func countFlag(target *int) pflag.Value {
	return flagOf(target, "N", func(text string) (int, error) {
		count, err := strconv.Atoi(strings.TrimSpace(text))
		if err != nil || count < 0 {
			return 0, errors.New("write a whole number, 0 or more")
		}
		return count, nil
	})
}
