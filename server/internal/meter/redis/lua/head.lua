-- Whatever its limits, a scope is charged by adding to its head's levels and comparing them with ceilings.
-- A head holds for one shape and one epoch, until a slice or a period ends. Before its levels it has:
--   slots, last    the slots held, and the time of the last charge
--   admits         how many requests it has taken
--   drained        when the gauges' levels were right
--   madeFor, till  what it holds for
--   settlesFrom    the earliest admission whose Settle it can take
local SLOTS, LAST_CHARGE, ADMITS, DRAINED, TILL, SETTLES_FROM, LEVELS = 1, 2, 3, 4, 6, 7, 7
local HEAD, HEAD_SIZE, NO_HEAD = '<ddddddddddd', 88, string.rep('\0', 88)

-- charge adds the sums of the scope at a position in the call to its head, if they surely fit. It returns
-- the scope's field and where it ends. Every head has four levels that never drain, and perhaps more.
-- From recentTill on, a refund belongs to a slice that has ended, so the stored head alone cannot take it.
local function charge(position, value)
  local field, after, stamp, requests, slotChange, mostSlots, earliest, recentTill, charges, add1, ceiling1, add2, ceiling2, add3, ceiling3, add4, ceiling4, at =
    unpackBytes('<I2I4dI2i2dddBdddddddd', scopeBytes, position)
  value = value or now < recentTill and stored[field] or NO_HEAD
  local slots, last, admits, drained, madeFor, till, settlesFrom, level1, level2, level3, level4 = unpackBytes(HEAD, value)
  slots, level1, level2, level3, level4 = slots + slotChange, level1 + add1, level2 + add2, level3 + add3, level4 + add4
  if madeFor ~= stamp + epoch or now >= till or earliest < settlesFrom or slots > mostSlots or slots < 0
    or level1 >= ceiling1 or level2 >= ceiling2 or level3 >= ceiling3 or level4 >= ceiling4 then
    return field, after
  end
  local head = pack(HEAD, slots, charges == 1 and now or last, admits + requests, now, madeFor, till, settlesFrom, level1, level2, level3, level4)
  for from = HEAD_SIZE + 1, #value, 8 do
    local add, ceiling, drain = unpackBytes('<ddd', scopeBytes, at + 3 * (from - HEAD_SIZE - 1))
    local level = max(0, unpackBytes('<d', value, from) - (now - drained) * drain) + add
    head = head and level < ceiling and head .. pack('<d', level)
  end
  changed[field] = head
  return field, after
end

local function unpackHead(value)
  return { unpackBytes('<' .. string.rep('d', #value / 8), value) }
end

local function packHead(head, levels)
  return pack('<' .. string.rep('d', LEVELS + levels), unpack(head))
end
