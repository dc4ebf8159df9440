-- This file opens a record's runs, for all that its head cannot do, and gives it a new head. The runs are
-- a count of those that the head was made for, and then each with its label. It mirrors record.go.

-- parse returns runs by label. The first take their levels from the head.
local function parse(value, head)
  local runs, position, own, level = {}, 2, head and value:byte() or 0, LEVELS + 1
  while position <= #value do
    local sort = value:byte(position)
    local run = { unpackBytes(sort == WINDOW and WINDOW_RUN or RUN_FORMATS[sort], value, position) }
    runs[run[1]], position, own = run, run[#run], own - 1
    if own >= 0 and sort == WINDOW then
      run[WRITES] = run[WRITES] + ((head[level] ~= run[TOTAL_A] or head[level + 1] ~= run[TOTAL_B]) and 1 or 0)
      run[TOTAL_A], run[TOTAL_B] = max(head[level], run[LOGGED_A]), max(head[level + 1], run[LOGGED_B])
      run[LAST], level = head[LAST_CHARGE], level + 2
    elseif own >= 0 and sort == PERIOD then
      run[TOUCHED] = (head[ADMITS] > 0 or head[level] ~= run[USED] or head[level + 1] ~= run[OPEN]) and 1 or run[TOUCHED]
      run[USED], run[OPEN], level = max(head[level], run[BASE]), max(head[level + 1], 0), level + 2
    elseif own >= 0 and sort == GAUGE then
      local window, at = runs[string.char(WINDOW) .. sub(run[1], 2, 3) .. '\0\0\0\0\0'], max(level, LEVELS + 5)
      run[LEVEL], run[STAMP], run[WRITES_SEEN], level = head[at], head[DRAINED], window[WRITES], at + 1
    end
  end
  return runs
end

-- open returns the scope at a position in the call, with its counters as of now.
local function open(position, after)
  local field, _, stamp, requests, slotChange = unpackBytes('<I2I4dI2i2', scopeBytes, position)
  local givenAt, number, bin, family = unpackBytes('<I4I2BI2', scopeBytes, after - 9)
  local shape, head = shapeOf(number), stored[field] and unpackHead(stored[field])
  local runs = head and parse(readRuns(field, bin), head) or {}
  local scope = { field = field, stamp = stamp, requests = requests, slotChange = slotChange, shape = shape, runs = runs,
    given = { unpackBytes(shape.given, scopeBytes, givenAt) }, slots = head and head[SLOTS] or 0, followed = true, based = true }
  for _, label in ipairs(shape.labels) do
    runs[label] = runs[label] or { label, 0, 0, 0, 0, 0, 0, 0, 0, '' }
  end
  for _, window in ipairs(shape.windows) do
    openWindow(scope, window, { window.label, tidy(window.span, unpack(runs[window.label], 2)) })
  end
  for _, period in ipairs(shape.periods) do
    local run = runs[period.label]
    if stored[family] and (run[VERSION] == NO_BASE or not follows(scope, run, period)) then
      inherit(scope, run, period, parse(stored[family])[period.label])
    end
    scope.followed = scope.followed and follows(scope, run, period)
    scope.based = scope.based and scope.followed and run[VERSION] ~= NO_BASE
  end
  return scope
end

-- newHead returns a head for a scope as it stands. It holds for no time at all if the levels alone would
-- not tell Go the truth: without a base, in a burst, or while a gauge or a window is out of step.
local function newHead(scope)
  local shape, runs, given = scope.shape, scope.runs, scope.given
  local head, count, last, holds, till, from = { scope.slots, 0, 0, 0, scope.stamp + epoch, 0, 0, 0, 0, 0, 0 }, LEVELS, 0, scope.based, NEVER, epoch
  for _, window in ipairs(shape.windows) do
    local run = runs[window.label]
    holds, last = holds and (last == 0 or run[LAST] == 0 or run[LAST] == last), max(last, run[LAST])
    till, from = min(till, run[DUE]), max(from, run[BORN] * 1000)
    head[count + 1], head[count + 2], count = run[TOTAL_A], run[TOTAL_B], count + 2
  end
  for _, period in ipairs(shape.periods) do
    till, from = min(till, period.ends), max(from, period.starts * 1000, runs[period.label][CHECKPOINT])
    head[count + 1], head[count + 2], count = runs[period.label][USED], runs[period.label][OPEN], count + 2
  end
  count = max(count, LEVELS + 4)
  for _, gauge in ipairs(shape.gauges) do
    local run, threshold = runs[gauge.label], given[gauge.threshold]
    run[RATE] = run[WRITES_SEEN] == 0 and threshold or run[RATE]
    holds = holds and run[WRITES_SEEN] == runs[gauge.window][WRITES] and run[RATE] == threshold
    if run[LEVEL] > 0 then
      holds, head[DRAINED] = holds and (head[DRAINED] == 0 or head[DRAINED] == run[STAMP]), run[STAMP]
    end
    head[count + 1], count = gauge.fixed and levelAt(run, gauge, threshold, now) or run[LEVEL], count + 1
  end
  for _, label in ipairs(shape.bursts) do
    holds = holds and runs[label][ENDS] <= now
  end
  head[LAST_CHARGE], head[TILL], head[SETTLES_FROM], scope.holds = last, holds and till or 0, from, holds
  return packHead(head, count - LEVELS)
end

local function packRun(sort, run)
  return pack(RUN_FORMATS[sort], unpack(run)) .. (sort == WINDOW and pack('<I2', #run[LOG]) .. run[LOG] or '')
end

-- close writes a scope's runs. Those that its shape lacks are kept, but for periods that have ended.
local function close(scope)
  local runs, packed = scope.runs, string.char(scope.holds and #scope.shape.labels or 0)
  for _, label in ipairs(scope.shape.labels) do
    packed, runs[label] = packed .. packRun(label:byte(), runs[label]), nil
  end
  for label, run in pairs(runs) do
    packed = packed .. ((label:byte() ~= PERIOD or unpackBytes('<I4', label, 5) * 60000 > now) and packRun(label:byte(), run) or '')
  end
  newRuns[scope.field] = packed
end
