-- This file mirrors state/period.go. These are the places in a period's run.
local USED, TOUCHED, CHECKPOINT, REVISION, BASE, VERSION = 0, 1, 2, 3, 4, 5

local function follows(scope, record, period)
  local at, revision = period.at, scope[period.revision]
  if record[at + CHECKPOINT] == 0 then
    return revision == 0 and epoch < scope[period.since] * 1000
  end
  return record[at + CHECKPOINT] >= epoch and record[at + REVISION] >= revision
end

local function beginPeriod(record, at, checkpoint, revision)
  record[at + USED], record[at + TOUCHED], record[at + BASE], record[at + VERSION] = 0, 0, 0, NO_BASE
  record[at + CHECKPOINT], record[at + REVISION] = checkpoint, revision
end

-- openPeriod returns whether the meter follows a period, once it has had the chance to inherit.
local function openPeriod(scope, period)
  local record, shape, at = scope[RECORD], scope[SHAPE], period.at
  local followed = follows(scope, record, period)
  local head = shape.family and (not followed or record[at + VERSION] == NO_BASE) and decode(stored[scope[shape.family]], shape)
  if not head or head[at + CHECKPOINT] == 0 or not follows(scope, head, period) then
    return followed
  elseif not followed then
    beginPeriod(record, at, head[at + CHECKPOINT], head[at + REVISION])
  end
  if record[at + CHECKPOINT] == head[at + CHECKPOINT] and head[at + VERSION] ~= NO_BASE then
    record[at + VERSION] = 0
  end
  return true
end

local function chargePeriod(record, at, amount)
  local used, base = record[at + USED] + amount, record[at + BASE]
  record[at + USED], record[at + TOUCHED] = used < base and base or used > MAX_AMOUNT and MAX_AMOUNT or used, 1
end
