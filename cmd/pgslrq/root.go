package main

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

var commands []func() *cobra.Command

// register adds a command to pgslrq. Each command's file calls it from init.
func register(newCommand func() *cobra.Command) { commands = append(commands, newCommand) }

func newRootCommand() *cobra.Command {
	var logLevel, logFormat string
	root := &cobra.Command{
		Use:   "pgslrq",
		Short: "Private range queries over encrypted tables, for PostgreSQL clients",
		Long: `pgslrq keeps tables encrypted in two clouds that do not collude, and serves them
to psql, drivers and BI tools as if they were PostgreSQL's.

Every flag can also be set by a variable: --log-level by PGSLRQ_LOG_LEVEL, and so on.`,
		Example: `  pgslrq demo
  pgslrq up --dir ./vault
  psql "$(cat ./vault/dsn)"`,
		Version:       buildVersion(),
		SilenceErrors: true,
		SilenceUsage:  true,
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error {
			if err := flagsFromEnv(cmd.Flags()); err != nil {
				return err
			}
			return setUpLog(cmd.ErrOrStderr(), logLevel, logFormat)
		},
	}
	root.PersistentFlags().StringVar(&logLevel, "log-level", "info", "least `level` to log: debug, info, warn or error")
	root.PersistentFlags().StringVar(&logFormat, "log-format", "text", "`format` of the log: text or json")
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w (see %s --help)", err, cmd.CommandPath())
	})
	for _, newCommand := range commands {
		root.AddCommand(newCommand())
	}
	addCompletionCommand(root)
	return root
}

// addCompletionCommand adds cobra's own command, with the examples that it lacks.
func addCompletionCommand(root *cobra.Command) {
	root.InitDefaultCompletionCmd()
	completion, _, _ := root.Find([]string{"completion"}) // it was just added
	completion.Example = "  source <(pgslrq completion bash)"
	for _, shell := range completion.Commands() {
		shell.Example = fmt.Sprintf("  %s > pgslrq.%s", shell.CommandPath(), shell.Name())
	}
}

// flagsFromEnv gives each flag that the command line left out its variable's value.
func flagsFromEnv(flags *pflag.FlagSet) error {
	var errs []error
	flags.VisitAll(func(f *pflag.Flag) {
		name := "PGSLRQ_" + strings.ToUpper(strings.ReplaceAll(f.Name, "-", "_"))
		if value := os.Getenv(name); value != "" && !f.Changed {
			if err := flags.Set(f.Name, value); err != nil {
				errs = append(errs, fmt.Errorf("%s: %w", name, err))
			}
		}
	})
	return errors.Join(errs...)
}

// setUpLog sets the default logger, which the commands hand to the parties.
func setUpLog(w io.Writer, levelName, format string) error {
	var level slog.Level
	if level.UnmarshalText([]byte(levelName)) != nil {
		return fmt.Errorf("--log-level is debug, info, warn or error, not %q", levelName)
	}
	options := &slog.HandlerOptions{Level: level}
	switch format {
	case "text":
		slog.SetDefault(slog.New(slog.NewTextHandler(w, options)))
	case "json":
		slog.SetDefault(slog.New(slog.NewJSONHandler(w, options)))
	default:
		return fmt.Errorf("--log-format is text or json, not %q", format)
	}
	return nil
}
