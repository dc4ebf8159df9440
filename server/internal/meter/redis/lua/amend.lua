-- This script does all but admit and rebuild. Go says what it expects some fields to hold, and has
-- worked out the rest from that: commands to run, slots to free, and Settles' corrections, summed by
-- scope. If an expectation is wrong nothing changes, and Go tries again with what the reply shows.
-- The corrections mirror state/settle.go.

local function refund(scope, window, admitted, a, b, reservedA, reservedB)
  local record, at, span = scope[RECORD], window.at, window.span
  -- held is what the admission's slice has, and since what has been taken from that slice on.
  local heldA, heldB = record[at + TOTAL_A] - record[at + LOGGED_A], record[at + TOTAL_B] - record[at + LOGGED_B]
  local slice, time, sinceA, sinceB = sliceOf(admitted, span), now, heldA, heldB
  local log = slice < sliceOf(now, span) and logOf(scope, window)
  local position = log and #log.value + 1
  while log and position > FIRST_ENTRY and time * SLICES >= (slice + 1) * span do
    position = position - ENTRY_SIZE
    time, heldA, heldB = entryAt(log, position, record[at + LAST])
    sinceA, sinceB = sinceA + heldA, sinceB + heldB
  end
  a, b = a < heldA and a or heldA, b < heldB and b or heldB
  if a + b == 0 or log and sliceOf(time, span) ~= slice then
    return
  end
  chargeWindow(scope, window, 0, 0)
  for _, gauge in ipairs(window.gauges) do
    local level, amount = record[gauge.at + LEVEL], gauge.lane == 0 and a or b
    local others = max(0, gauge.lane == 0 and sinceA - reservedA or sinceB - reservedB)
    if not gauge.fixed then
      record[gauge.at + LEVEL] = max(level - amount * span, min(level, others * span))
    elseif admitted >= now - now % span then
      record[gauge.at + LEVEL] = max(0, level - amount)
    end
  end
  record[at + TOTAL_A], record[at + TOTAL_B] = record[at + TOTAL_A] - a, record[at + TOTAL_B] - b
  if log then
    log.value = sub(log.value, 1, position - 1) .. pack(ENTRY, time % 65536, heldA - a, heldB - b) .. sub(log.value, position + ENTRY_SIZE)
    record[at + LOGGED_A], record[at + LOGGED_B], log.changed = record[at + LOGGED_A] - a, record[at + LOGGED_B] - b, true
  end
end

-- correct applies the correction at a position, which is for one request or for several that were
-- admitted in one slice. It returns where the correction ends, or nothing if Go must look again.
local function correct(scope, position)
  local record, shape = scope[RECORD], scope[SHAPE]
  local instant, summed, several, position = unpackBytes('<ddB', scopeBytes, position)
  local admitted = (instant - instant % 1000) / 1000
  for i = 1, #shape.windows do
    local window, refundA, refundB, excessA, excessB, reservedA, reservedB = shape.windows[i]
    refundA, refundB, excessA, excessB, reservedA, reservedB, position = unpackBytes('<dddddd', scopeBytes, position)
    openWindow(scope, window)
    if refundA + refundB > 0 and admitted >= record[window.at + BORN] then
      refund(scope, window, admitted, refundA, refundB, reservedA, reservedB)
    elseif refundA + refundB > 0 and several == 1 and admitted + 1000 > record[window.at + BORN] then
      return
    end
    if excessA + excessB > 0 then
      chargeWindow(scope, window, excessA, excessB)
    end
  end
  for i = 1, #shape.periods do
    local period, amount = shape.periods[i]
    amount, position = unpackBytes('<d', scopeBytes, position)
    local counts = openPeriod(scope, period) and admitted >= period.starts and now < period.ends
    if counts and instant >= record[period.at + CHECKPOINT] then
      chargePeriod(record, period.at, amount)
    elseif counts and summed < record[period.at + CHECKPOINT] then
      return
    end
  end
  return position
end

local position = 1
while position <= #requestBytes do
  local field, first, last, expected, after = unpackBytes('<I2I2i2I4c0', requestBytes, position)
  if sub(stored[field] or '', first, last) ~= expected then
    return finish('undone')
  end
  position = after
end

local FREED, CORRECTIONS = 6, 7
position = 1
while position <= #scopeBytes do
  local scope
  scope, position = readScope(position)
  for _ = 1, scope[CORRECTIONS] do
    position = correct(scope, position)
    if not position then
      return finish('undone')
    end
  end
  scope[RECORD][SLOTS] = max(0, scope[RECORD][SLOTS] - scope[FREED])
  store(scope)
end

for i, command in ipairs(job.commands) do
  results[i] = call(unpack(command))
end
if job.imported then
  workspace.importing = nil
end
return finish('done')
