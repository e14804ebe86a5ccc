package cli

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"text/tabwriter"
)

// A table is rows in columns, then remarks about them.
type table struct {
	rows    [][]string
	remarks []string
}

func newTable(headings ...string) *table { return &table{rows: [][]string{headings}} }

func (t *table) add(cells ...string) { t.rows = append(t.rows, cells) }

// remark adds text about one row. Its further lines, such as a hint, are indented.
func (t *table) remark(about, text string) {
	lines := strings.Split(about+": "+text, "\n")
	for i, line := range lines {
		lines[i] = visible(line)
	}
	t.remarks = append(t.remarks, strings.Join(lines, "\n    "))
}

func (t *table) print() error {
	out := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	for _, row := range t.rows {
		for i, cell := range row {
			row[i] = cmp.Or(visible(cell), "-")
		}
		fmt.Fprintln(out, strings.Join(row, "\t"))
	}
	if len(t.remarks) > 0 {
		fmt.Fprintf(out, "\n%s\n", strings.Join(t.remarks, "\n"))
	}
	return out.Flush()
}

func printJSON(value any) error {
	out := json.NewEncoder(os.Stdout)
	out.SetEscapeHTML(false)
	out.SetIndent("", "  ")
	return out.Encode(value)
}
