package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

type exportedCredential struct {
	File string `json:"file"`
}

func (a *app) auditCommand() *cobra.Command {
	return group(&cobra.Command{
		Use:   "audit",
		Short: "Let a third party check the archive without reading it",
		Example: `  fmsrfs audit export auditor.cred
  fmsrfs audit run auditor.cred`,
	}, a.auditExportCommand(), a.auditRunCommand())
}

func (a *app) auditExportCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "export FILE",
		Short: "Write an auditor's credential",
		Long: `Writes a credential with which someone else can check the servers. It opens no
name and no content, and stays valid through later uploads and repairs. The
auditor needs read access of their own to servers that are not agents.`,
		Example: "  fmsrfs audit export auditor.cred",
		Args:    takes(1, 1),
		RunE: a.action(func(ctx context.Context, args []string) error {
			file, err := localPath(args[0])
			if err != nil {
				return err
			}

			if _, err := perform(ctx, a, daemon.ExportAudit, file); err != nil {
				return err
			}

			return show(a, exportedCredential{file}, nil, func() {
				a.out.line("Wrote %s. Its holder checks the archive with `fmsrfs audit run FILE`.", file)
			})
		}),
	}
}

func (a *app) auditRunCommand() *cobra.Command {
	var options archive.CheckOptions

	c := &cobra.Command{
		Use:   "run FILE",
		Short: "Check an archive with an auditor's credential",
		Long: `Checks the servers as fsck does, with a credential from audit export and no home.
It exits 0 if all is well, 3 if redundancy is reduced, and 4 if data is lost.`,
		Example: "  fmsrfs audit run --confidence 0.99 --damage 1% auditor.cred",
		Args:    takes(1, 1),
		RunE: a.action(func(ctx context.Context, args []string) error {
			if err := validateCheck(options); err != nil {
				return err
			}

			file, err := localPath(args[0])
			if err != nil {
				return err
			}

			ctx, done := a.console.showProgress(ctx)
			result, err := archive.Audit(ctx, file, options)
			done()

			if !hasResult(err) {
				return err
			}

			return show(a, result, err, func() { a.printCheck(result, options) })
		}),
	}

	addCheckFlags(c, &options)

	return c
}
