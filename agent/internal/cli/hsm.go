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
	return group("hsm", "Make, import, tag, disable and remove keys in a PKCS#11 token",
		generateCommand(), importCommand(), tagCommand(), disableCommand(), enableCommand(), removeCommand())
}

func generateCommand() *cobra.Command {
	var typeName string
	var bits int
	command := &cobra.Command{Use: "generate URI --type TYPE", Short: "Make a non-extractable key, and print its public key", Args: takes(1, 1)}
	command.Flags().StringVar(&typeName, "type", "", "the key's `type`: "+joinTypes(algorithm.KeyTypes))
	command.Flags().IntVar(&bits, "bits", 0, "an RSA key's size (default 2048)")
	return creates(command, func(args []string) (hsm.Created, error) {
		keyType := algorithm.KeyType(typeName)
		switch {
		case !slices.Contains(algorithm.KeyTypes, keyType):
			return hsm.Created{}, usagef("--type must be one of %s", joinTypes(algorithm.KeyTypes))
		case bits != 0 && keyType != algorithm.RSA:
			return hsm.Created{}, usagef("--bits goes only with --type rsa")
		}
		return hsm.Generate(command.Context(), args[0], keyType, bits)
	})
}

func importCommand() *cobra.Command {
	var isSecret bool
	var encoding string
	command := &cobra.Command{Use: "import URI FILE", Short: "Copy a private key or a shared secret into the token; - reads standard input", Args: takes(2, 2)}
	command.Flags().BoolVar(&isSecret, "hmac", false, "the file is a shared secret, less one final line end")
	command.Flags().StringVar(&encoding, "encoding", "", "with --hmac: decode the secret from this `form`, base64 or hex")
	return creates(command, func(args []string) (_ hsm.Created, err error) {
		parse := keyfile.Parse
		if isSecret {
			if parse, err = keyfile.Parser(keyfile.TypeSecret, encoding); err != nil {
				return hsm.Created{}, usageError{err}
			}
		} else if encoding != "" {
			return hsm.Created{}, usagef("--encoding goes only with --hmac")
		}
		private, err := readPrivateKey(args[1], parse)
		if err != nil {
			return hsm.Created{}, fmt.Errorf("%s: %w", args[1], err)
		}
		return hsm.Import(command.Context(), args[0], private)
	})
}

func readPrivateKey(path string, parse func([]byte) (keyfile.Key, error)) (*algorithm.PrivateKey, error) {
	read := textfile.ReadBytes
	if path == "-" {
		read = func(string) ([]byte, error) { return io.ReadAll(os.Stdin) }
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

// creates has a command print the key that create stores.
func creates(command *cobra.Command, create func(args []string) (hsm.Created, error)) *cobra.Command {
	printsVersion := command.Flags().Bool("print-version", false, "print the new version's name in place of its public key")
	command.RunE = func(_ *cobra.Command, args []string) error {
		created, err := create(args)
		if err != nil {
			return err
		}
		fmt.Fprintf(os.Stderr, "version %s is in the token\n", created.Version)
		if created.Note != "" {
			fmt.Fprintln(os.Stderr, "note:", created.Note)
		}
		switch {
		case *printsVersion:
			_, err = fmt.Println(created.Version)
		case created.Public != nil:
			_, err = fmt.Print(created.Public.PEM())
		}
		return err
	}
	return command
}
