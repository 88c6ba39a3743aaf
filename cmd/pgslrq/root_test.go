package main

import (
	"errors"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// TestExamples checks that each help has an example, and that its flags exist.
func TestExamples(t *testing.T) {
	root := newRootCommand()
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		if !strings.Contains(cmd.Example, cmd.CommandPath()) {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
		for line := range strings.Lines(strings.ReplaceAll(cmd.Example, "\\\n", "")) {
			_, args, ok := strings.Cut(line, "pgslrq ")
			if !ok {
				continue
			}
			used, rest, err := root.Find(strings.Fields(args))
			if err == nil {
				err = used.ParseFlags(rest)
			}
			if err != nil {
				t.Errorf("%s: %v", strings.TrimSpace(line), err)
			}
		}
		for _, sub := range cmd.Commands() {
			visit(sub)
		}
	}
	visit(root)
}

func TestFlagsFromEnv(t *testing.T) {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	bits, dir := flags.Int("key-bits", 0, ""), flags.String("dir", "", "")
	t.Setenv("PGSLRQ_KEY_BITS", "3072")
	t.Setenv("PGSLRQ_DIR", "from the variable")
	if err := errors.Join(flags.Parse([]string{"--dir", "from the flag"}), flagsFromEnv(flags)); err != nil {
		t.Fatal(err)
	}
	if *bits != 3072 || *dir != "from the flag" {
		t.Errorf("got %d and %q", *bits, *dir)
	}
}

func TestMistakes(t *testing.T) {
	wantOneLine(t, pgslrq(t, "dmeo"), "unknown command", "demo")
	wantOneLine(t, pgslrq(t, "up", "--dri", "d"), "--dri", "pgslrq up --help")
	wantOneLine(t, pgslrq(t, "up"), "--dir")
	wantOneLine(t, pgslrq(t, "version", "--log-level", "loud"), "debug, info")
	cmd := pgslrq(t, "up", "--dir", "d")
	cmd.Env = append(cmd.Env, "PGSLRQ_KEY_BITS=many")
	wantOneLine(t, cmd, "PGSLRQ_KEY_BITS")
}

func TestVersionAndCompletions(t *testing.T) {
	for want, args := range map[string][]string{
		"pgslrq " + buildVersion():         {"version"},
		"pgslrq version " + buildVersion(): {"--version"},
		"complete -o default":              {"completion", "bash"},
		"--listen":                         {"__complete", "up", "--li"},
	} {
		if out, err := pgslrq(t, args...).Output(); err != nil || !strings.Contains(string(out), want) {
			t.Errorf("%v printed %.200q (%v), want %q", args, out, err, want)
		}
	}
}
