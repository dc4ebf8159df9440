package reconcile_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/fieldmaskpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/wirejson"
	"github.com/weir-limits/weir/server/internal/config/policyfile"
	"github.com/weir-limits/weir/server/internal/config/reconcile"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

// names has text that YAML, or the file's own words, could take for something else.
var names = []string{
	"", "a", "A", "acme/chat", "*", "null", "~", "no", "007", "1e3", "2M", "2026-12-24", "<<", "x-a", "rpm", "groups", " padded ", "a: b", "a #b",
	"- a", "[a]", "{", "a,b", `"`, "'", `\n`, "&a", "!a", "=1+1", "é", "👩‍💻", "a\u2028b", "\ufeffa", "\ufffe", "a\u00a0", "a.b[0]", "---", string(slices.Repeat([]byte("long "), 50)),
}

// samples has values, most of them valid, for the fields that take few.
var samples = map[protoreflect.Name][]any{
	"threshold": {int64(1), int64(999), int64(60_000), int64(2_000_000), int64(12_345_000_000), int64(1e15)},
	"time_zone": {"UTC", "Asia/Tokyo"}, "webhook_url": {"", "https://example.com/a?b=c#d"},
	"cron": {"0 8-17 * * 1-5", "*/5\t* * * *\n"}, "from": {"2026-12-24", "2026-12-24 18:00"}, "until": {"2026-12-26", "2027-01-01T00:00:00+01:00"},
	"multiplier": {1.1, 50.0, 1.0000000000000002}, "max_wait_seconds": {0.0, 0.1, 60.0, 1e-300},
	"default_output_tokens": {int64(0), int64(1024)}, "max_output_tokens": {int64(1), int64(64_000)}, "above_input_tokens": {int64(0), int64(200_000)},
}

var dollars = []string{"0", "1", "12.50", ".5", "5.", "007", "1.500", "0.000000001", "999999.999999999", "8999999.999999999"}

type maker struct{ *rand.Rand }

func pick[T any](m maker, from []T) T { return from[m.IntN(len(from))] }

// fill sets some fields of a message at random. It goes by the descriptor, so that a field which is
// added to the API later is covered too.
func (m maker) fill(message protoreflect.Message) {
	fields := message.Descriptor().Fields()
	chance := map[protoreflect.Name]float64{
		"Policy": 0.15, "Burst": 1, "Brake": 1, "Price": 0.9, "PriceVariant": 0.9, "VariantPrice": 0.7, "ScheduleEntry": 0.6,
	}[message.Descriptor().Name()]
	for i := range fields.Len() {
		field := fields.Get(i)
		switch {
		case m.Float64() > max(chance, 0.15) && (chance > 0 || m.IntN(2) == 0):
		case field.IsMap() && field.MapValue().Message() == nil:
			message.Mutable(field).Map().Set(protoreflect.ValueOfString(pick(m, names)).MapKey(), protoreflect.ValueOf(pick(m, dollars)))
		case field.IsMap():
			m.fill(message.Mutable(field).Map().Mutable(protoreflect.ValueOfString(pick(m, names)).MapKey()).Message())
		case field.IsList():
			for list, n := message.Mutable(field).List(), m.IntN(3); n > 0; n-- {
				list.Append(m.value(field, list.NewElement()))
			}
		default:
			message.Set(field, m.value(field, message.NewField(field)))
		}
	}
	// A brake needs a budget beside it, which chance alone seldom brings.
	if policy, ok := message.Interface().(*weirv1.Policy); ok && policy.Brake != nil && len(policy.Limits) == 0 {
		policy.Limits = []*weirv1.Limit{{Type: weirv1.LimitType_LIMIT_TYPE_COST, Unit: weirv1.LimitUnit_LIMIT_UNIT_DAY, Usd: "1"}}
	}
}

func (m maker) value(field protoreflect.FieldDescriptor, fresh protoreflect.Value) protoreflect.Value {
	if known, ok := samples[field.Name()]; ok {
		return protoreflect.ValueOf(pick(m, known))
	}
	switch field.Kind() {
	case protoreflect.StringKind:
		if field.Parent().Name() == "Price" || field.Parent().Name() == "VariantPrice" {
			return protoreflect.ValueOf(pick(m, dollars))
		}
		return protoreflect.ValueOf(pick(m, names))
	case protoreflect.BoolKind:
		return protoreflect.ValueOf(m.IntN(2) == 0)
	case protoreflect.Int32Kind:
		return protoreflect.ValueOf(m.Int32N(101))
	case protoreflect.EnumKind:
		return protoreflect.ValueOf(protoreflect.EnumNumber(m.IntN(field.Enum().Values().Len())))
	}
	switch fresh.Message().Interface().(type) {
	case *timestamppb.Timestamp:
		return protoreflect.ValueOf(timestamppb.New(time.Unix(m.Int64N(1<<33), m.Int64N(1e9))).ProtoReflect())
	case *weirv1.Limit:
		return protoreflect.ValueOf(m.limit().ProtoReflect())
	}
	m.fill(fresh.Message())
	return fresh
}

func (m maker) limit() *weirv1.Limit {
	limit := made[*weirv1.Limit](m)
	limit.Type, limit.Unit = weirv1.LimitType(1+m.IntN(7)), weirv1.LimitUnit(1+m.IntN(4))
	limit.Threshold, limit.Usd, limit.SourceGroup = new(pick(m, samples["threshold"]).(int64)), "", ""
	switch limit.Type {
	case weirv1.LimitType_LIMIT_TYPE_CONCURRENT_REQUEST:
		limit.Unit = 0
	case weirv1.LimitType_LIMIT_TYPE_COST:
		limit.Unit, limit.Threshold, limit.Usd = weirv1.LimitUnit(3+m.IntN(2)), nil, pick(m, dollars)
	}
	if limit.Unit != weirv1.LimitUnit_LIMIT_UNIT_SECOND && limit.Unit != weirv1.LimitUnit_LIMIT_UNIT_MINUTE {
		limit.Algorithm, limit.BurstPercent = 0, 0
	}
	return limit
}

func made[M proto.Message](m maker) M {
	var none M
	message := none.ProtoReflect().New()
	m.fill(message)
	return message.Interface().(M)
}

// write tries one of the API's writes. Many are refused, as they would be there.
func (m maker) write(tx *catalog.Tx) {
	group := ""
	if groups := slices.Collect(tx.Groups()); len(groups) > 0 {
		group = pick(m, groups).ID()
	}
	policy := made[*weirv1.Policy](m)
	switch m.IntN(9) {
	case 0, 1, 2:
		request := made[*weirv1.CreateGroupRequest](m)
		request.Metadata, request.Models = made[*weirv1.GroupMetadata](m), append(request.Models, made[*weirv1.ModelConfig](m))
		if m.IntN(3) > 0 {
			request.Hierarchy = &weirv1.GroupHierarchy{ParentGroupId: &group}
		}
		_, _ = tx.CreateGroup(request)
	case 3:
		mask := &fieldmaskpb.FieldMask{Paths: []string{pick(m, []string{"policy", "policy", "models"})}}
		_, _ = tx.UpdateGroup(&weirv1.UpdateGroupRequest{GroupId: group, Policy: policy, UpdateMask: mask})
	case 4:
		key := made[*weirv1.Key](m)
		key.GroupId = group
		_, _, _ = tx.CreateKey(key)
	case 5:
		_, _ = tx.RegisterKey(&weirv1.Key{GroupId: group, Policy: policy}, fmt.Sprintf(`#"%x:abcdefghijklmnopqrstuvwxyz`, m.Uint64()))
	case 6:
		record := made[*weirv1.EndUser](m)
		record.GroupId = group
		_ = tx.PutEndUser(record)
	case 7:
		_ = tx.PutUser(&weirv1.User{UserId: pick(m, names), Policy: policy})
	case 8:
		record := made[*weirv1.Model](m)
		record.MaxOutputCorrected = tx.MaxOutputCorrected(record)
		_ = tx.PutModel(record)
	}
}

// workspace makes one that the API could have made.
func workspace(seed uint64) *catalog.Tx {
	for m := (maker{rand.New(rand.NewPCG(seed, 0))}); ; {
		tx := catalog.Scratch()
		for range 120 {
			m.write(tx)
		}
		if tx.CheckCeilings() == nil {
			return tx
		}
	}
}

func TestApplyingAnExportChangesNothing(t *testing.T) {
	t.Parallel()
	// Only a one-group file sets these two, and no export does.
	seen := map[protoreflect.FullName]bool{"weir.v1.ConfigGroup.standalone": true, "weir.v1.ConfigGroup.keep_models": true}
	for seed := range uint64(80) {
		tx := workspace(seed)
		exported, writes := reconcile.Export(tx.Workspace, seed%2 == 0), tx.Changes()
		note(seen, exported.ProtoReflect())
		asYAML, err := policyfile.Format(exported)
		if err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
		for _, text := range [][]byte{asYAML, wirejson.Append(nil, exported)} {
			file, err := policyfile.Parse(text)
			if err != nil {
				t.Fatalf("seed %d: %v in\n%s", seed, err, text)
			}
			reply, err := reconcile.Apply(tx, &weirv1.ApplyConfigRequest{Config: file.Config, Prune: true, PruneKeys: true})
			if err != nil || len(reply.Changes) > 0 || tx.Changes() != writes {
				t.Fatalf("seed %d: %v, changes %v from\n%s", seed, err, reply.Changes, text)
			}
		}
	}
	for _, message := range []proto.Message{&weirv1.Policy{}, &weirv1.ConfigGroup{}, &weirv1.ConfigKey{}, &weirv1.Price{}, &weirv1.Model{}, &weirv1.PriceVariant{}, &weirv1.VariantPrice{}, &weirv1.ScheduleEntry{}, &weirv1.ModelConfig{}} {
		for fields, i := message.ProtoReflect().Descriptor().Fields(), 0; i < fields.Len(); i++ {
			if !seen[fields.Get(i).FullName()] {
				t.Errorf("no workspace had %s", fields.Get(i).FullName())
			}
		}
	}
}

// note marks each field that a message sets, at any depth.
func note(seen map[protoreflect.FullName]bool, message protoreflect.Message) {
	for field, value := range message.Range {
		switch seen[field.FullName()] = true; {
		case field.IsMap() || field.Message() == nil:
		case field.IsList():
			for i := range value.List().Len() {
				note(seen, value.List().Get(i).Message())
			}
		default:
			note(seen, value.Message())
		}
	}
}

// The test above would pass if Apply saw no difference anywhere. This one would not.
func TestAChangeToAnyFieldOfAPolicyIsWritten(t *testing.T) {
	t.Parallel()
	m, written := maker{rand.New(rand.NewPCG(7, 0))}, map[protoreflect.Name]bool{}
	fields := new(weirv1.Policy).ProtoReflect().Descriptor().Fields()
	for range 6000 {
		tx, after, field := catalog.Scratch(), made[*weirv1.Policy](m), fields.Get(m.IntN(fields.Len()))
		before := proto.CloneOf(after)
		before.ProtoReflect().Clear(field)
		apply := func(policy *weirv1.Policy) error {
			group := &weirv1.ConfigGroup{ExternalEntityId: "a", Policy: policy}
			_, err := reconcile.Apply(tx, &weirv1.ApplyConfigRequest{Config: &weirv1.Config{Groups: []*weirv1.ConfigGroup{group}}})
			return err
		}
		emptyAlerts := field.Name() == "alerts" && after.Alerts.GetWebhookUrl() == ""
		if proto.Equal(before, after) || emptyAlerts || apply(before) != nil || apply(after) != nil {
			continue
		}
		if stored := tx.GroupByExternalID("a").Spec.Policy; !proto.Equal(stored, after) {
			t.Fatalf("applied %v, and %v is stored", after, stored)
		}
		written[field.Name()] = true
	}
	if len(written) < fields.Len() {
		t.Errorf("only these fields were changed: %v", written)
	}
}

func BenchmarkApplyTenThousandGroups(b *testing.B) {
	text := []byte("groups:\n  org:\n    mode: cascading\n    models: []\n    rpm: 1M\n    groups:\n")
	for i := range 10_000 {
		text = fmt.Appendf(text, "      tenant-%d: {models: {acme/chat: {tpm: 2M}}, rpm: 600, monthly_budget_usd: 50, keys: [web]}\n", i)
	}
	for b.Loop() {
		file, err := policyfile.Parse(text)
		if err == nil {
			_, err = reconcile.Check(file.Config)
		}
		if err != nil {
			b.Fatal(err)
		}
	}
}
