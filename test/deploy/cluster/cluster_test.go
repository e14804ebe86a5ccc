package cluster

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"

	"github.com/sidesign/sidesign/test/deploy/render"
)

const deploy = "../../../deploy"

// Not KUBECONFIG: a stray go test must never reach a developer's own cluster.
var kubeconfig = os.Getenv("SIDESIGN_TEST_KUBECONFIG")

func TestMain(m *testing.M) {
	if kubeconfig == "" {
		fmt.Fprintln(os.Stderr, "run these tests with make cluster-test")
		os.Exit(1)
	}
	for _, args := range []string{
		"apply --filename testdata/cluster.yaml",
		"taint node node node.kubernetes.io/not-ready-",
		"wait --for condition=Established crd --all",
	} {
		if output, err := try(strings.Fields(args)...); err != nil {
			panic(output)
		}
	}
	m.Run()
}

func try(args ...string) (string, error) {
	flags := []string{"--kubeconfig", kubeconfig, "--namespace", render.Namespace, "--warnings-as-errors"}
	output, err := exec.Command("kubectl", append(flags, args...)...).CombinedOutput()
	return string(output), err
}

func kubectl(t *testing.T, args ...string) string {
	t.Helper()
	output, err := try(args...)
	if err != nil {
		t.Fatalf("kubectl %q: %v\n%s", args, err, output)
	}
	return output
}

// newNamespace makes the example's namespace, which enforces the restricted level, for one test.
func newNamespace(t *testing.T) {
	t.Helper()
	kubectl(t, "apply", "--filename", deploy+"/k8s/example/namespace.yaml")
	t.Cleanup(func() { kubectl(t, "delete", "namespace", render.Namespace, "--ignore-not-found") })
	kubectl(t, "wait", "--for", "create", "--timeout", "2m", "serviceaccount/default")
}

// wantPods waits until the controllers have had that many Pods with a sidecar admitted.
func wantPods(t *testing.T, count int) {
	t.Helper()
	var pods corev1.PodList
	for deadline := time.Now().Add(2 * time.Minute); ; time.Sleep(500 * time.Millisecond) {
		if err := json.Unmarshal([]byte(kubectl(t, "get", "pods", "--selector", "sidesign-agent", "--output", "json")), &pods); err != nil {
			t.Fatal(err)
		}
		if len(pods.Items) == count {
			break
		}
		if time.Now().After(deadline) {
			t.Fatalf("got %d Pods, want %d\n%s", len(pods.Items), count, kubectl(t, "get", "events"))
		}
	}
	for _, pod := range pods.Items {
		if !slices.ContainsFunc(slices.Concat(pod.Spec.InitContainers, pod.Spec.Containers), func(c corev1.Container) bool { return c.Name == "sidesign" }) {
			t.Errorf("%s has no sidecar", pod.Name)
		}
	}
}

func apply(t *testing.T, dir string) {
	t.Helper()
	kubectl(t, "apply", "--validate=strict", "--kustomize", dir)
	kubectl(t, "diff", "--kustomize", dir) // fails if applying it again would change anything
}

func TestTheNamespaceIsRestricted(t *testing.T) {
	newNamespace(t)
	if output, err := try("run", "plain", "--image", "plain"); err == nil || !strings.Contains(output, `violates PodSecurity "restricted`) {
		t.Errorf("a Pod with no security context got: %s", output)
	}
}

func TestOverlays(t *testing.T) {
	dirs, err := filepath.Glob(deploy + "/k8s/overlays/*")
	if err != nil || len(dirs) == 0 {
		t.Fatalf("no overlays: %v", err)
	}
	for _, dir := range append(dirs, "../testdata/before-1.29", "../testdata/monitored") {
		t.Run(filepath.Base(dir), func(t *testing.T) {
			newNamespace(t)
			apply(t, dir)
			wantPods(t, 1)
			kubectl(t, "delete", "--kustomize", dir)
		})
	}
}

func TestComponentOnEveryWorkload(t *testing.T) {
	newNamespace(t)
	apply(t, "../testdata/workloads")
	kubectl(t, "create", "job", "now", "--from", "cronjob/cronjob")
	kubectl(t, "wait", "--for", "jsonpath={.status.replicas}=1", "--timeout", "2m", "deployment/unlabelled")
	wantPods(t, 5)
}

func newChart(t *testing.T) (chart *render.Chart, helm func(...string)) {
	t.Helper()
	newNamespace(t)
	chart = render.NewChart(t, deploy+"/helm")
	chart.Kubeconfig = kubeconfig
	return chart, func(args ...string) {
		t.Helper()
		if _, err := chart.Helm(args...); err != nil {
			t.Fatal(err)
		}
	}
}

func TestChartInstallsUpgradesAndGoes(t *testing.T) {
	_, helm := newChart(t)
	helm("install", "payments", ".", "--set", "sidesign.podMonitor.enabled=true,sidesign.networkPolicy.enabled=true")
	wantPods(t, 1)
	kubectl(t, "get", "podmonitor/sidesign", "networkpolicy/sidesign")

	helm("upgrade", "payments", ".", "--reuse-values", "--set", "sidesign.files.payees=acme")
	payees := kubectl(t, "get", "configmap/sidesign", "--output", "jsonpath={.data.payees}")
	generation := kubectl(t, "get", "deployment/payments", "--output", "jsonpath={.metadata.generation}")
	if payees != "acme" || generation != "1" {
		t.Errorf("the new file holds %q, and the Deployment is at generation %s; want it changed with no restart", payees, generation)
	}

	helm("uninstall", "payments")
	wantPods(t, 0)
	if left := kubectl(t, "get", "configmap/sidesign", "podmonitor/sidesign", "networkpolicy/sidesign", "--ignore-not-found"); left != "" {
		t.Errorf("the chart left:\n%s", left)
	}
}

func TestChartOnEveryWorkloadWithBothClouds(t *testing.T) {
	chart, helm := newChart(t)
	workloads, err := os.ReadFile("../testdata/workloads/workloads.yaml")
	if err != nil {
		t.Fatal(err)
	}
	chart.SetApp(t, string(workloads))
	helm("install", "all", ".", "--set", "sidesign.aws.roleArn=arn:aws:iam::111122223333:role/r,sidesign.aws.region=eu-west-1",
		"--set", "sidesign.gcp.provider=projects/1/locations/global/workloadIdentityPools/p/providers/c")
	kubectl(t, "create", "job", "now", "--from", "cronjob/cronjob")
	wantPods(t, 6) // the include asks for no label
}
