// Package render builds a kustomization or a Helm chart, and decodes it as strictly as an API server would.
package render

import (
	"testing"

	monitoringv1 "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	appsv1 "k8s.io/api/apps/v1"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"sigs.k8s.io/kustomize/api/krusty"
	"sigs.k8s.io/kustomize/api/resmap"
	"sigs.k8s.io/kustomize/kyaml/filesys"
)

// Manifests are the objects that a kustomization or a chart yields.
type Manifests []runtime.Object

// Build renders dir. An unknown kind, an unknown field or a value of the wrong type fails the test.
func Build(t testing.TB, dir string) Manifests {
	t.Helper()
	resources, err := krusty.MakeKustomizer(krusty.MakeDefaultOptions()).Run(filesys.MakeFsOnDisk(), dir)
	if err != nil {
		t.Fatal(err)
	}
	return decode(t, resources)
}

func decode(t testing.TB, resources resmap.ResMap) Manifests {
	t.Helper()
	scheme := runtime.NewScheme()
	groups := runtime.NewSchemeBuilder(corev1.AddToScheme, appsv1.AddToScheme, batchv1.AddToScheme, networkingv1.AddToScheme, monitoringv1.AddToScheme)
	if err := groups.AddToScheme(scheme); err != nil {
		t.Fatal(err)
	}
	decoder := serializer.NewCodecFactory(scheme, serializer.EnableStrict).UniversalDeserializer()
	var manifests Manifests
	for _, resource := range resources.Resources() {
		object, _, err := decoder.Decode([]byte(resource.MustYaml()), nil, nil)
		if err != nil {
			t.Fatalf("%s: %v", resource.CurId(), err)
		}
		manifests = append(manifests, object)
	}
	return manifests
}

// All returns the objects of one type.
func All[T runtime.Object](m Manifests) (objects []T) {
	for _, object := range m {
		if o, ok := object.(T); ok {
			objects = append(objects, o)
		}
	}
	return objects
}

// Pods returns each workload's Pod template, by the workload's name.
func (m Manifests) Pods() map[string]*corev1.PodTemplateSpec {
	pods := map[string]*corev1.PodTemplateSpec{}
	for _, object := range m {
		switch o := object.(type) {
		case *appsv1.Deployment:
			pods[o.Name] = &o.Spec.Template
		case *appsv1.StatefulSet:
			pods[o.Name] = &o.Spec.Template
		case *appsv1.DaemonSet:
			pods[o.Name] = &o.Spec.Template
		case *batchv1.Job:
			pods[o.Name] = &o.Spec.Template
		case *batchv1.CronJob:
			pods[o.Name] = &o.Spec.JobTemplate.Spec.Template
		case *corev1.Pod:
			pods[o.Name] = &corev1.PodTemplateSpec{ObjectMeta: o.ObjectMeta, Spec: o.Spec}
		}
	}
	return pods
}

// Files returns what a ConfigMap or Secret volume holds, or nil if its object is not among m.
func (m Manifests) Files(volume corev1.Volume) map[string]string {
	for _, object := range m {
		switch o := object.(type) {
		case *corev1.ConfigMap:
			if volume.ConfigMap != nil && volume.ConfigMap.Name == o.Name {
				return o.Data
			}
		case *corev1.Secret:
			if volume.Secret != nil && volume.Secret.SecretName == o.Name {
				files := map[string]string{}
				for name, data := range o.Data {
					files[name] = string(data)
				}
				return files
			}
		}
	}
	return nil
}
