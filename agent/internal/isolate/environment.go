package isolate

import (
	"os"
	"slices"
	"strings"
	"sync"
)

// withheld holds the names of variables that the child does not get. It gets all others, since
// vendors configure their modules through names of their own.
var withheld sync.Map

// The agent's own credentials, and Go settings that were meant for it.
var alwaysWithheld = []string{
	"AWS_SECRET_ACCESS_KEY", "AWS_SECRET_KEY", "AWS_SESSION_TOKEN", "AWS_CONTAINER_AUTHORIZATION_TOKEN",
	"OTEL_EXPORTER_OTLP_HEADERS", "OTEL_EXPORTER_OTLP_TRACES_HEADERS",
	"GOGC", "GOMAXPROCS", "GOMEMLIMIT", "GOTRACEBACK",
}

// Withhold keeps a variable that holds one of the agent's secrets from the processes started after it.
func Withhold(name string) { withheld.Store(name, true) }

func environment() []string {
	kept := slices.DeleteFunc(os.Environ(), func(entry string) bool {
		name, _, _ := strings.Cut(entry, "=")
		_, secret := withheld.Load(name)
		return secret || slices.Contains(alwaysWithheld, name)
	})
	// The child's heap is tiny, and this halves the size at which Go first collects it.
	return append(kept, "GOGC=50", "GOMAXPROCS=1")
}
