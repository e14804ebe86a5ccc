package deploy

import (
	"maps"
	"slices"
	"testing"

	"github.com/sidesign/sidesign/test/deploy/render"
)

func TestComponentFitsEveryWorkload(t *testing.T) {
	pods := render.Build(t, "testdata/workloads").Pods()
	names := []string{"cronjob", "daemonset", "deployment", "job", "statefulset", "unlabelled"}
	if got := slices.Sorted(maps.Keys(pods)); !slices.Equal(got, names) {
		t.Fatalf("got workloads %v, want %v", got, names)
	}
	for _, name := range names[:5] {
		t.Run(name, func(t *testing.T) {
			checkRestricted(t, pods[name])
			checkLifecycle(t, sidecarOf(t, pods[name]))
			checkIsolation(t, pods[name])
		})
	}
	if pod := pods["unlabelled"].Spec; pod.InitContainers != nil || pod.Volumes != nil || pod.SecurityContext != nil {
		t.Errorf("a workload without the label was changed: %+v", pod)
	}
}

func TestComponentKeepsWhatIsThere(t *testing.T) {
	pod := render.Build(t, "testdata/workloads").Pods()["statefulset"].Spec
	if groups := pod.SecurityContext; *groups.FSGroup != 2000 || !slices.Equal(groups.SupplementalGroups, []int64{3000, 19464}) {
		t.Errorf("the groups became %d and %v", *groups.FSGroup, groups.SupplementalGroups)
	}
	if pod.InitContainers[0].Name != "migrate" || pod.Volumes[0].Name != "data" || pod.Containers[0].VolumeMounts[0].Name != "data" {
		t.Errorf("the workload lost something of its own: %+v", pod)
	}
}

func TestPatchReachesOneSidecarOnly(t *testing.T) {
	pods := render.Build(t, "testdata/workloads").Pods()
	for name, want := range map[string]string{"job": "256Mi", "deployment": "128Mi", "cronjob": "128Mi"} {
		limits := sidecarOf(t, pods[name]).Resources.Limits
		if got := limits.Memory().String(); got != want {
			t.Errorf("%s: the memory limit is %s, want %s", name, got, want)
		}
	}
}

// The manual gives this kustomization's patch for clusters that have no native sidecars.
func TestPlainSidecar(t *testing.T) {
	pod := render.Build(t, "testdata/before-1.29").Pods()["payments"]
	checkRestricted(t, pod)
	if first := pod.Spec.Containers[0]; len(pod.Spec.InitContainers) > 0 || first.Name != "sidesign" || first.RestartPolicy != nil {
		t.Errorf("the sidecar is not an ordinary first container: %+v", pod.Spec)
	}
}
