package config

import (
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"github.com/sidesign/sidesign/internal/testrig/keytest"
)

// watch loads a config, and returns how long it then takes to count as changed and settled, up to a minute.
func watch(t *testing.T, path string) (untilReload func() time.Duration) {
	sources, now := new(Sources), time.Now()
	keytest.Must(load(save(t, path, good), sources))
	return func() (waited time.Duration) {
		for ; waited < time.Minute; waited, now = waited+time.Second, now.Add(time.Second) {
			if changed, settled := sources.Look(now); changed && settled {
				break
			}
		}
		return waited
	}
}

func TestAConfigIsReloadedOnlyOnceItHasSettled(t *testing.T) {
	path := filepath.Join(t.TempDir(), "c.yaml")

	untilReload := watch(t, path)
	if err := os.Rename(save(t, path+".new", start), path); err != nil {
		t.Fatal(err)
	}
	if got := untilReload(); got != time.Second {
		t.Errorf("replaced by a rename: %s", got)
	}

	untilReload = watch(t, path)
	save(t, path, start)
	if got := untilReload(); got != inPlaceQuiet {
		t.Errorf("written in place: %s", got)
	}

	untilReload = watch(t, path)
	writer := keytest.Must(os.Create(path))
	defer writer.Close()
	keytest.Must(writer.WriteString(start))
	if runtime.GOOS != "linux" || !isOpenForWriting(path) {
		t.Skip("this file system does not tell whether a file is open for writing")
	}
	if got := untilReload(); got != time.Minute {
		t.Errorf("still open for writing: %s", got)
	}
	writer.Close()
	if got := untilReload(); got != 0 {
		t.Errorf("closed at last: %s", got)
	}
}
