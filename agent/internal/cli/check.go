package cli

import (
	"context"
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/hashicorp/go-hclog"
	"github.com/spf13/cobra"

	"github.com/sidesign/sidesign/agent/internal/audit"
	"github.com/sidesign/sidesign/agent/internal/config"
	"github.com/sidesign/sidesign/agent/internal/guard"
)

func checkCommand(where *places) *cobra.Command {
	var offline bool
	command := &cobra.Command{
		Use: "check", Short: "Validate the config, reach every key and test-sign every profile", Args: takes(0, 0),
		RunE: func(command *cobra.Command, _ []string) error {
			cfg, err := where.load(new(config.Sources))
			switch {
			case err != nil:
				return err
			case offline:
				return checkOffline(cfg)
			}
			return checkKeys(command.Context(), cfg)
		},
	}
	command.Flags().BoolVar(&offline, "offline", false, "stop after the config, and reach no key")
	return command
}

func checkOffline(cfg *config.Config) error {
	absent, err := cfg.ReadPresentSecrets()
	if err != nil {
		return err
	}
	report := newTable("PROFILE", "SCHEME", "KEY", "CONFIG")
	for _, name := range cfg.ProfileNames() {
		p := cfg.Profiles[name]
		report.add(name, p.SchemeName, p.Key, "ok")
		for _, note := range p.Scheme.Unconfirmed("") {
			report.remark(name+": note", "unconfirmed default for "+note)
		}
	}
	for _, err := range absent {
		report.remark("note", err.Error()+"; the agent will need it")
	}
	return report.print()
}

func checkKeys(ctx context.Context, cfg *config.Config) error {
	a, err := localAgent(cfg)
	if err != nil {
		return err
	}
	defer a.Close()
	findings := a.Check(ctx)
	for _, name := range slices.Sorted(maps.Keys(cfg.Keys)) {
		if !slices.ContainsFunc(findings, func(f *guard.Finding) bool { return f.Key.Name == name }) {
			unused := &guard.Finding{Use: "unused"}
			unused.Key.Name = name
			_, unused.Failure = cfg.Keys[name].Inspect(ctx, "")
			findings = append(findings, unused)
		}
	}
	report, failures := newTable("PROFILE", "SCHEME", "USE", "KEY", "KEY ID", "ALGORITHM", "RESULT"), 0
	for _, f := range findings {
		result, about := "ok", f.Profile
		if about == "" {
			about = fmt.Sprintf("key %q", f.Key.Name)
		}
		if f.Failure != nil {
			result, failures = "FAILED", failures+1
			report.remark(about+": FAILED", f.Failure.Error())
		}
		for _, note := range f.Notes {
			report.remark(about+": note", note)
		}
		report.add(f.Profile, f.Scheme, f.Use, f.Key.Name, f.Key.ID, f.Key.Algorithm, result)
	}
	storeNotes, err := a.CheckStore(ctx)
	if err != nil {
		failures++
		report.remark("store: FAILED", err.Error())
	}
	for _, note := range storeNotes {
		report.remark("store: note", note)
	}
	if err := report.print(); err != nil || failures == 0 {
		return err
	}
	return fmt.Errorf("%d of %d checks failed", failures, len(findings))
}

// localAgent returns an agent that only this process can reach, and that logs nothing.
func localAgent(cfg *config.Config) (*guard.Agent, error) {
	if err := cfg.ReadSecrets(); err != nil {
		return nil, err
	}
	return guard.New(cfg, hclog.NewNullLogger(), audit.New(io.Discard))
}
