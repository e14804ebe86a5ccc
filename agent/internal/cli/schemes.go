package cli

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sidesign/sidesign/agent/internal/config"
	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/signer"
)

func schemesCommand(where *places) *cobra.Command {
	return &cobra.Command{
		Use: "schemes [NAME]", Short: "List the schemes with their key types and options, or print one's preset and steps",
		Args: takes(0, 1), ValidArgs: signer.PresetNames(),
		RunE: func(_ *cobra.Command, args []string) (err error) {
			cfg := new(config.Config)
			if where.configPath() != "" {
				if cfg, err = where.load(new(config.Sources)); err != nil {
					return err
				}
			}
			if len(args) == 0 {
				return listSchemes(cfg)
			}
			preset, err := cfg.Preset(args[0])
			if err != nil {
				return usageError{err}
			}
			_, err = fmt.Printf("# Keys: %s\n# Options: %s\n%s", joinTypes(preset.KeyTypes()), strings.Join(preset.OptionNames(), ", "), preset.Source())
			return err
		},
	}
}

func listSchemes(cfg *config.Config) error {
	list, options := newTable("SCHEME", "ENGINE", "KEYS", "TITLE"), map[string][]string{}
	for _, name := range cfg.PresetNames() {
		preset, err := cfg.Preset(name)
		if err != nil {
			return err
		}
		list.add(name, preset.Engine(), joinTypes(preset.KeyTypes()), preset.Title())
		options[preset.Engine()] = preset.OptionNames()
	}
	for _, engine := range slices.Sorted(maps.Keys(options)) {
		var lines strings.Builder
		for names := range slices.Chunk(options[engine], 7) {
			lines.WriteString("\n" + strings.Join(names, " "))
		}
		list.remark(engine, "the options of every scheme on this engine"+lines.String())
	}
	return list.print()
}

func joinTypes(types []algorithm.KeyType) string {
	names := make([]string, len(types))
	for i, t := range types {
		names[i] = string(t)
	}
	return strings.Join(names, ", ")
}
