package reply

import (
	"encoding/json"
	"net/http/httptest"
	"reflect"
	"strconv"
	"strings"
	"testing"

	"github.com/sidesign/sidesign/api"
)

func TestASignedAnswerReadsBackWhole(t *testing.T) {
	for _, text := range []string{"", "x", "\"\\\n\x00<é😀\u2028\ufffd", strings.Repeat(`"`, 2*largestPooled)} {
		want := api.Signed{Headers: map[string]string{"A": "}\n"}, Body: text, Warnings: []string{"w"}, Explanation: api.Explanation{Base: text + "base"}}
		recorder := httptest.NewRecorder()
		With(recorder, &want, nil)
		var got api.Signed
		if err := json.Unmarshal(recorder.Body.Bytes(), &got); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("a body of %d bytes came back changed: %v", len(text), err)
		}
		if length := recorder.Header().Get("Content-Length"); length != strconv.Itoa(recorder.Body.Len()) {
			t.Errorf("Content-Length is %s for %d bytes", length, recorder.Body.Len())
		}
	}
}
