package cli

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/internal/hsm"
	"github.com/sidesign/sidesign/internal/keyfile"
	"github.com/sidesign/sidesign/internal/textfile"
)

func hsmCommand() *cobra.Command {
	return group("hsm", "Make, import, tag and remove keys in a PKCS#11 token", generateCommand(), importCommand(),
		&cobra.Command{
			Use: "tag URI NAME VALUE", Short: "Set a tag of a key version, such as the id that a provider gave it", Args: takes(3, 3),
			RunE: func(command *cobra.Command, args []string) error {
				return hsm.SetTag(command.Context(), args[0], args[1], args[2])
			},
		},
		&cobra.Command{
			Use: "remove URI", Short: "Destroy a key version, which cannot be undone", Args: takes(1, 1),
			RunE: func(command *cobra.Command, args []string) error { return hsm.Remove(command.Context(), args[0]) },
		})
}

func generateCommand() *cobra.Command {
	var typeName string
	var bits int
	command := &cobra.Command{
		Use: "generate URI --type TYPE", Short: "Make a non-extractable key, and print its public key", Args: takes(1, 1),
		RunE: func(command *cobra.Command, args []string) error {
			keyType := algorithm.KeyType(typeName)
			switch {
			case !slices.Contains(algorithm.KeyTypes, keyType):
				return usagef("--type must be one of %s", joinTypes(algorithm.KeyTypes))
			case bits != 0 && keyType != algorithm.RSA:
				return usagef("--bits goes only with --type rsa")
			}
			return printCreated(hsm.Generate(command.Context(), args[0], keyType, bits))
		},
	}
	command.Flags().StringVar(&typeName, "type", "", "the key's `type`: "+joinTypes(algorithm.KeyTypes))
	command.Flags().IntVar(&bits, "bits", 0, "an RSA key's size (default 2048)")
	return command
}

func importCommand() *cobra.Command {
	var isSecret bool
	command := &cobra.Command{
		Use: "import URI FILE", Short: "Copy a private key or a shared secret into the token; - reads standard input", Args: takes(2, 2),
		RunE: func(command *cobra.Command, args []string) error {
			private, err := readPrivateKey(args[1], isSecret)
			if err != nil {
				return fmt.Errorf("%s: %w", args[1], err)
			}
			return printCreated(hsm.Import(command.Context(), args[0], private))
		},
	}
	command.Flags().BoolVar(&isSecret, "hmac", false, "the file is a shared secret, less one final line end")
	return command
}

func readPrivateKey(path string, isSecret bool) (*algorithm.PrivateKey, error) {
	read, parse := textfile.ReadBytes, keyfile.Parse
	if path == "-" {
		read = func(string) ([]byte, error) { return io.ReadAll(os.Stdin) }
	}
	if isSecret {
		parse = keyfile.ParseSecret
	}
	data, err := read(path)
	if err != nil {
		return nil, err
	}
	key, err := parse(data)
	if err == nil && key.Private == nil {
		err = errors.New("it holds only a public key, which cannot sign")
	}
	return key.Private, err
}

func printCreated(created hsm.Created, err error) error {
	if err != nil {
		return err
	}
	fmt.Fprintf(os.Stderr, "version %s is in the token\n", created.Version)
	if created.Public != nil {
		_, err = fmt.Print(created.Public.PEM())
	}
	return err
}
