-- This file mirrors state/window.go and state/gauge.go. These are the places in the runs of a window,
-- a gauge and a burst.
local TOTAL_A, TOTAL_B, LOGGED_A, LOGGED_B, BORN, LAST, DUE, WRITES, LOG = 2, 3, 4, 5, 6, 7, 8, 9, 10
local LEVEL, RATE, STAMP, WRITES_SEEN = 2, 3, 4, 5
local ENDS, DAY_END, BEGUN = 2, 3, 4

-- An entry of a log is its time, modulo 65536, and two amounts.
local ENTRY, ENTRY_SIZE = '<I2I5I5', 12

local function sliceOf(time, span)
  return (time * SLICES - time * SLICES % span) / span
end

local function entryAt(log, last, position)
  local stamp, a, b = unpackBytes(ENTRY, log, position)
  return last - (last - stamp) % 65536, a, b
end

-- tidy logs a slice that has ended and drops those that have left the window. It returns the window's new run.
local function tidy(span, label, totalA, totalB, loggedA, loggedB, born, last, _, writes, log)
  local slice, presentA, presentB, first, entry = sliceOf(now, span), totalA - loggedA, totalB - loggedB, 1, ''
  local due = math.ceil((slice + 1) * span / SLICES)
  if last + span <= now then
    return label, 0, 0, 0, 0, now, 0, due, writes, ''
  end
  while first <= #log do
    local time, a, b = entryAt(log, last, first)
    if time + span > now then
      due = min(due, time + span)
      break
    end
    loggedA, loggedB, first = loggedA - a, loggedB - b, first + ENTRY_SIZE
  end
  if presentA + presentB > 0 and last * SLICES < slice * span then
    entry, due = pack(ENTRY, last % 65536, presentA, presentB), min(due, last + span)
    loggedA, loggedB, presentA, presentB = loggedA + presentA, loggedB + presentB, 0, 0
  end
  return label, loggedA + presentA, loggedB + presentB, loggedA, loggedB, born, last, due, writes, (first > 1 and sub(log, first) or log) .. entry
end

local function levelAt(run, gauge, threshold, time)
  if gauge.fixed then
    return run[STAMP] >= time - time % gauge.span and run[LEVEL] or 0
  end
  return max(0, run[LEVEL] - max(0, time - run[STAMP]) * max(run[RATE], threshold))
end

local function fill(run, gauge, threshold, time, a, b)
  run[LEVEL], run[RATE], run[STAMP] = levelAt(run, gauge, threshold, time) + (gauge.lane == 0 and a or b) * gauge.scale, threshold, time
end

-- openWindow brings a window to now. A gauge that has not kept up with it is made from the log.
local function openWindow(scope, window, run)
  scope.runs[window.label] = run
  for _, gauge in ipairs(window.gauges) do
    local gaugeRun, threshold = scope.runs[gauge.label], scope.given[gauge.threshold]
    if gaugeRun[WRITES_SEEN] ~= run[WRITES] then
      gaugeRun[LEVEL] = 0
      for position = 1, #run[LOG], ENTRY_SIZE do
        fill(gaugeRun, gauge, threshold, entryAt(run[LOG], run[LAST], position))
      end
      fill(gaugeRun, gauge, threshold, run[LAST], run[TOTAL_A] - run[LOGGED_A], run[TOTAL_B] - run[LOGGED_B])
    end
  end
end

-- chargeWindow adds amounts to a window and its gauges. Before a refund, it brings the gauges to now.
local function chargeWindow(scope, window, a, b, refunding)
  local run, writes = scope.runs[window.label], a + b > 0 or refunding
  run[TOTAL_A], run[TOTAL_B], run[WRITES], run[LAST] = run[TOTAL_A] + a, run[TOTAL_B] + b, run[WRITES] + (writes and 1 or 0), a + b > 0 and now or run[LAST]
  for _, gauge in ipairs(writes and window.gauges or {}) do
    local bursting = gauge.burst and scope.runs[gauge.burst.label][ENDS] > now
    fill(scope.runs[gauge.label], gauge, bursting and gauge.burst.threshold or scope.given[gauge.threshold], now, a, b)
    scope.runs[gauge.label][WRITES_SEEN] = run[WRITES]
  end
end
