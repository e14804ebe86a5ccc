// Package daemon keeps an agent running: it opens the listeners, follows the config, and drains at the end.
package daemon

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/sidesign/sidesign/agent/internal/audit"
	"github.com/sidesign/sidesign/agent/internal/config"
	"github.com/sidesign/sidesign/agent/internal/guard"
	"github.com/sidesign/sidesign/agent/internal/tuning"
)

const (
	watchEvery = 500 * time.Millisecond
	// retryEvery tries a refused config again, since its cause may lie outside the files: a key not yet made, a port in use.
	retryEvery = 15 * time.Second
)

// Options say what to serve.
type Options struct {
	// Load returns the config with its secrets read and its socket set, and notes its files in sources.
	Load func(sources *config.Sources) (*config.Config, error)
	// Hangups asks for a reload with each value.
	Hangups <-chan os.Signal
	Log     hclog.Logger
	Audit   *audit.Stream
}

type daemon struct {
	Options
	agent     *guard.Agent
	listeners *listeners
	sources   *config.Sources
	refusal   string // of the last reload, if it failed
	triedAt   time.Time
}

// Run serves until ctx ends, and returns once the requests under way have been answered.
func Run(ctx context.Context, options Options) error {
	d := &daemon{Options: options, sources: new(config.Sources)}
	cfg, err := d.Load(d.sources)
	if err != nil {
		return err
	}
	if d.agent, err = guard.New(cfg, d.Log, d.Audit); err != nil {
		return err
	}
	defer d.agent.Close()
	d.listeners = newListeners(d.agent, d.Log)
	defer d.listeners.close()
	if err := d.listeners.change(cfg, func() error { return nil }); err != nil {
		return err
	}
	tuning.LimitMemory(int64(cfg.Limits.InFlight), cfg.Limits.ReplayEntries)
	go tuning.Follow(ctx, d.listeners.traffic)

	watch := time.NewTicker(watchEvery)
	defer watch.Stop()
	for {
		select {
		case <-ctx.Done():
			d.Log.Info("stopping; requests under way are answered first")
			return nil
		case err := <-d.listeners.failed:
			return err
		case <-d.Hangups:
			d.reload(ctx, false)
		case <-watch.C:
			if d.sources.Changed() {
				d.reload(ctx, false)
			} else if d.refusal != "" && time.Since(d.triedAt) > retryEvery {
				d.reload(ctx, true)
			}
		}
	}
}

func (d *daemon) reload(ctx context.Context, isRetry bool) {
	err := d.apply(ctx)
	d.triedAt = time.Now()
	switch {
	case err == nil:
		d.refusal = ""
		d.agent.Metrics.Reload(true)
		d.Log.Info("config reloaded")
	case !isRetry || err.Error() != d.refusal:
		d.refusal = err.Error()
		d.agent.Metrics.Reload(false)
		d.Log.Error("reload failed; the old config stays in use", "error", err)
	}
}

func (d *daemon) apply(ctx context.Context) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("reading it panicked with a value of type %T, which is a bug to report", cause)
		}
	}()
	d.sources = new(config.Sources)
	cfg, err := d.Load(d.sources)
	if err != nil {
		return err
	}
	if err := d.listeners.change(cfg, func() error { return d.agent.Reload(ctx, cfg) }); err != nil {
		return err
	}
	tuning.LimitMemory(int64(cfg.Limits.InFlight), cfg.Limits.ReplayEntries)
	return nil
}
