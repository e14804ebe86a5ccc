package cli

import (
	"cmp"
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/hashicorp/go-hclog"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/sidesign/sidesign/agent/internal/config"
	"github.com/sidesign/sidesign/agent/internal/daemon"
)

const devSocket = "sidesign.sock"

func serveCommand(where *places) *cobra.Command {
	var dev bool
	var level string
	command := &cobra.Command{
		Use: "serve", Short: "Run the agent", Args: takes(0, 0),
		Long: "Run the agent. It reloads on SIGHUP and when its config or a file named there changes, and drains on SIGTERM.",
		RunE: func(command *cobra.Command, _ []string) error {
			logging := hclog.LoggerOptions{Name: "sidesign", Level: hclog.LevelFromString(level), JSONFormat: !term.IsTerminal(int(os.Stderr.Fd()))}
			if logging.Level == hclog.NoLevel {
				return usagef("--log-level takes debug, info, warn or error")
			}
			options := daemon.Options{Load: where.loadWithSecrets, Log: hclog.New(&logging), Audit: os.Stderr}
			if dev && where.config != "" {
				return usagef("--dev brings its own config; drop it or --config")
			}
			if dev {
				options.Load = where.loadDev
				options.Log.Warn("development mode: the keys are thrown away at exit, and no provider knows them")
			}
			hangups := make(chan os.Signal, 1)
			signal.Notify(hangups, syscall.SIGHUP)
			options.Hangups = hangups
			ctx, stop := signal.NotifyContext(command.Context(), syscall.SIGTERM, syscall.SIGINT)
			defer stop()
			context.AfterFunc(ctx, stop) // a second signal ends the process at once
			options.Log.Info("starting", "version", buildVersion())
			return daemon.Run(ctx, options)
		},
	}
	command.Flags().BoolVar(&dev, "dev", false, "use no config: throwaway keys, one profile per provider, and ./"+devSocket+" unless a socket is named")
	command.Flags().StringVar(&level, "log-level", "info", "debug, info, warn or error; audit lines are written at every `level`")
	return command
}

func (p *places) loadWithSecrets(sources *config.Sources) (*config.Config, error) {
	cfg, err := p.load(sources)
	if err != nil {
		return nil, err
	}
	return cfg, cfg.ReadSecrets()
}

func (p *places) loadDev(*config.Sources) (*config.Config, error) {
	cfg, err := config.Dev()
	if err != nil {
		return nil, err
	}
	cfg.Socket = cmp.Or(p.socket, os.Getenv("SIDESIGN_SOCKET"), devSocket)
	return cfg, nil
}
